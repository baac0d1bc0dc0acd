"""Solve equations in the row weights, and differentiate their solutions."""
