"""The mathematics, on plain arrays. Start with `classical` and `calibrated`."""
