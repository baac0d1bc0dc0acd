"""The ATT, the ATE and the ATU: by one method, by several, and in subgroups."""
