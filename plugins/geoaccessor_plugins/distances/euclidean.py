"""The Euclidean distance."""

from dataclasses import dataclass

from geoaccessor_plugins.distances._straight import StraightLine


@dataclass(frozen=True, kw_only=True)
class Euclidean(StraightLine):
    """The straight-line distance, in the unit of the CRS."""

    name = "euclidean"
