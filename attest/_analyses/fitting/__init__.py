"""Fit methods to two arms. The other analyses are built on this."""
