"""The estimators, on plain arrays. Start with `classical` and `calibrated`."""
