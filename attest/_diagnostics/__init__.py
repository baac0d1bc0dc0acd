"""Whether an estimate deserves trust: balance, overlap and the fitted first stages."""
