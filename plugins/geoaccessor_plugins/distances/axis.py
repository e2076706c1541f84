"""The distance along a single direction."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._straight import StraightLine, project


def azimuth_parameter() -> Any:
    """Return the dataclass field for an azimuth in degrees, which has a period of 180."""
    return ga.parameter(upper=180.0, start=(10, 55, 100, 145), unit="degrees", periodic=True)


@dataclass(frozen=True, kw_only=True)
class Axis(StraightLine):
    """The distance along one direction alone, for zonal and separable models.

    Parameters
    ----------
    azimuth
        The direction, in degrees clockwise from north.
    dip
        In three dimensions, the direction's angle below the horizontal, in degrees. 90 is vertical.
    """

    name = "axis"
    azimuth: float = azimuth_parameter()
    dip: float = ga.parameter(lower=-90.0, upper=90.0, start=0.0, unit="degrees", fixed=True)

    def validity(self, ndim: int) -> ga.DistanceValidity:
        return super().validity(1)

    def idle_parameters(self, ndim: int) -> tuple[str, ...]:
        if ndim < 3:
            return ("dip",)
        return ("azimuth",) if abs(self.dip) == 90 else ()

    def search_coordinates(self, coordinates: Array) -> Array:
        azimuth, dip = np.radians([self.azimuth, self.dip])
        direction = np.array([np.sin(azimuth), np.cos(azimuth)])
        if coordinates.shape[-1] > 2:
            direction = np.append(np.cos(dip) * direction, -np.sin(dip))
        # Round the direction, so that two sites whose lag is perpendicular to a cardinal direction
        # are exactly 0 apart.
        return project(coordinates, [direction.round(15)])
