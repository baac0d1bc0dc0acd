"""Weights that are settled before anyone sees an outcome."""
