"""Any analysis by several methods, or in several subgroups."""
