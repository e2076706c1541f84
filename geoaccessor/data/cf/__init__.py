"""Reading the CF conventions: axes, grid mappings, units, and packed or missing data."""
