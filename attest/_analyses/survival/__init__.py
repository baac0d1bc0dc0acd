"""Times to an event, under weights that were made without them."""
