"""From long data to the cells of a difference in differences. Start with `build`."""
