"""The chordal distance between places on a sphere."""

import math
from dataclasses import dataclass

import numpy as np
import pyproj

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._straight import StraightLine

MEAN_EARTH_RADIUS = 6_371_008.8


@dataclass(frozen=True, kw_only=True)
class Chordal(StraightLine):
    """The length of the chord, the straight line through the sphere between two places.

    It is Euclidean in three dimensions.

    Parameters
    ----------
    radius
        The sphere's radius, which sets the unit; by default the Earth's mean radius in metres.
    """

    name = "chordal"
    planar = False
    radius: float = MEAN_EARTH_RADIUS

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.radius, np.number):
            object.__setattr__(self, "radius", self.radius.item())
        is_number = isinstance(self.radius, int | float) and not isinstance(
            self.radius, ga.Estimate | bool
        )
        if not (is_number and 0 < self.radius < math.inf):
            raise ga.InvalidModelError(f"radius must be a positive number, not {self.radius!r}.")

    def validity(self, ndim: int) -> ga.DistanceValidity:
        return super().validity(3)

    def coordinates(self, sites: ga.Sites) -> Array:
        if sites.crs is None or sites.crs.geodetic_crs is None:
            raise ga.DataError(
                f"The {self.name} distance needs to know where on the Earth the sites are, but "
                "they have no such CRS. For longitude and latitude, declare the CRS 4326 with "
                "set_crs, or with .rio.write_crs for a raster."
            )
        if sites.coordinates.shape[1] > 2:
            raise ga.DataError(
                f"The {self.name} distance cannot use z. Leave out use_z, or project the sites "
                "with to_crs and choose a planar distance."
            )
        geographic = sites.crs if sites.crs.is_geographic else sites.crs.geodetic_crs
        to_radians = geographic.axis_info[0].unit_conversion_factor
        longitude, latitude = sites.to_crs(geographic).coordinates.T
        # Wrap the longitude first, so that 190 and -170 degrees give exactly the same coordinates.
        longitude = longitude % round(2 * np.pi / to_radians, 6) * to_radians
        latitude = latitude * to_radians
        cos_latitude = np.cos(latitude).round(15)
        unit = [
            cos_latitude * np.cos(longitude),
            cos_latitude * np.sin(longitude),
            np.sin(latitude),
        ]
        return self.radius * np.column_stack(unit)

    def unit(self, crs: pyproj.CRS | None) -> str:
        return "m" if self.radius == MEAN_EARTH_RADIUS else "units of the radius"


def cartesian(sites: ga.Sites) -> Array:
    """Return the sites' coordinates, converted to x, y and z in metres if they are geographic."""
    on_globe = sites.crs is not None and sites.crs.is_geographic
    return Chordal().coordinates(sites) if on_globe else sites.coordinates
