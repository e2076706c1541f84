"""The distance through water."""

from geoaccessor_plugins.distances.water.distance import Water

__all__ = ["Water"]
