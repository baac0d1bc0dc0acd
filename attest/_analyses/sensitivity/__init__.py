"""How far an unmeasured confounder could move an effect."""
