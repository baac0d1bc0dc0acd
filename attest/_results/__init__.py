"""What a user holds: one fit, a bootstrap, a comparison, subgroups, balance."""
