"""The units of longitude, and local map projections for distances that need a plane."""

import numpy as np
import pyproj

import geoaccessor as ga
from geoaccessor_plugins.distances.chordal import Chordal


def degrees_per_unit(crs: pyproj.CRS) -> float:
    """Return the size of a geographic CRS's unit in degrees, such as 0.9 for grads."""
    return round(np.degrees(crs.axis_info[0].unit_conversion_factor), 12)


def full_turn(crs: pyproj.CRS | None) -> float:
    """Return 360° in the unit of a geographic CRS, or 0 for any other CRS."""
    return 360 / degrees_per_unit(crs) if crs is not None and crs.is_geographic else 0.0


def equidistant_about(longitude: float, latitude: float, crs: pyproj.CRS) -> pyproj.CRS:
    """Return the azimuthal equidistant projection about a centre, in metres.

    The centre is given in degrees, on the datum of `crs`.
    """
    conversion = pyproj.crs.coordinate_operation.AzimuthalEquidistantConversion(latitude, longitude)
    projected = pyproj.crs.ProjectedCRS(conversion, geodetic_crs=crs.geodetic_crs)
    return pyproj.CRS(projected.to_wkt())


def flat_crs(sites: ga.Sites) -> pyproj.CRS | None:
    """Return a planar CRS for the sites.

    This is their own CRS, unless that is geographic. In that case it is an azimuthal equidistant
    projection about their centre.
    """
    if sites.crs is None or not sites.crs.is_geographic:
        return sites.crs
    x, y, z = np.unique(
        Chordal().coordinates(ga.Sites(coordinates=sites.coordinates[:, :2], crs=sites.crs)), axis=0
    ).mean(axis=0)
    latitude, longitude = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
    return equidistant_about(longitude, latitude, sites.crs)
