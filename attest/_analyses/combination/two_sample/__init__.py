"""An instrument whose first stage lies in another sample."""
