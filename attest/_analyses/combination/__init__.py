"""Data combination: an outcome is seen in one sample, and wanted in another."""
