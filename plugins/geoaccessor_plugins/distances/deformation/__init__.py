"""Sampson and Guttorp's spatial deformation."""

from geoaccessor_plugins.distances.deformation.distance import Deformation

__all__ = ["Deformation"]
