"""Fitting values that are not Gaussian, by Gaussian pseudo-observations that stand in for them."""
