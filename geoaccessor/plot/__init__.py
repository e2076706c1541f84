"""Plots of variograms, maps and diagnostics. They need matplotlib (the extra `plot`).

Each plotting function draws on `ax`, or on a new figure, and returns the axes. The default colours
are safe for colour-blind readers, and maps have their true aspect ratio.
"""

from geoaccessor.plot._diagnostics import cross_validation, effect, profile
from geoaccessor.plot._maps import distance_contours, exceedance, prediction, uncertainty
from geoaccessor.plot._style import axes, axis_label
from geoaccessor.plot._variogram import variogram, variogram_map

__all__ = [
    "axes", "axis_label", "cross_validation", "distance_contours", "effect", "exceedance",
    "prediction", "profile", "uncertainty", "variogram", "variogram_map",
]  # fmt: skip
