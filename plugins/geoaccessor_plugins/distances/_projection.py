"""A flat map of a part of the globe."""

import pyproj


def equidistant_about(longitude: float, latitude: float, crs: pyproj.CRS) -> pyproj.CRS:
    """The azimuthal equidistant projection, in metres, about a centre in degrees on `crs`."""
    conversion = pyproj.crs.coordinate_operation.AzimuthalEquidistantConversion(latitude, longitude)
    projected = pyproj.crs.ProjectedCRS(conversion, geodetic_crs=crs.geodetic_crs)
    return pyproj.CRS(projected.to_wkt())
