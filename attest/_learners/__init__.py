"""Cross-fitting: the folds, any scikit-learn estimator, and the mixture behind "auto"."""
