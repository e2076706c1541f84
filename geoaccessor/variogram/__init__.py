"""Empirical variograms."""
