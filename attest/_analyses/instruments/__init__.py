"""Effects on compliers, from a binary instrument."""
