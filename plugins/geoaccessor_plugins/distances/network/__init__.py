"""The distance along lines."""

from geoaccessor_plugins.distances.network.distance import Network

__all__ = ["Network"]
