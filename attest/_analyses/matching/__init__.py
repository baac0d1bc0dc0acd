"""Nearest-neighbour matching, with Abadie and Imbens' standard errors."""
