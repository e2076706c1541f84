"""The distances along lines."""

from geoaccessor_plugins.distances.network.distance import Network
from geoaccessor_plugins.distances.network.stream import Stream

__all__ = ["Network", "Stream"]
