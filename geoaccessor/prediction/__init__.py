"""Kriging, simulation and cross-validation."""
