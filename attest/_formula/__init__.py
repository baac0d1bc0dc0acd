"""From clean columns and a formula to a matrix."""
