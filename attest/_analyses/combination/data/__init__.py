"""Read two frames, or a frame and some means, as one design."""
