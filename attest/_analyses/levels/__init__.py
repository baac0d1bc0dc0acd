"""Treatments with three or more levels."""
