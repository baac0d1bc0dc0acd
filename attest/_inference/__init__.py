"""Variances and the bootstrap, each written once against `Statistic`."""
