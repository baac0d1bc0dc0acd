"""Effects on the quantiles of an outcome."""
