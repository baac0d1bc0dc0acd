"""From a frame and formulas to clean, aligned arrays with names. Start with `build`."""
