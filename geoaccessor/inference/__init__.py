"""Variograms, the likelihood and its optimiser."""
