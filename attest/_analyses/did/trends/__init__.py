"""What if trends are not parallel? After Rambachan and Roth (2023)."""
