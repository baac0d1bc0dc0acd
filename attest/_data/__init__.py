"""From the user's frame to clean columns."""
