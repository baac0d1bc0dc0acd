"""A mean or an effect, carried to another population."""
