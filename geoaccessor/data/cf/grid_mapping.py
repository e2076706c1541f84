"""The CRS that a Dataset declares (CF section 5.6)."""

from collections.abc import Hashable

import pyproj
import xarray as xr

from geoaccessor.common.errors import DataError

_WKT_KEYS = {"crs_wkt", "spatial_ref"}


def grid_mapping_names(data: xr.Dataset) -> list[Hashable]:
    """The variables that declare a CRS, the one that is in use first."""
    # The extended form lists several, as in "osgb: x y wgs84: lat lon".
    pointed = [
        str(place["grid_mapping"]).partition(":")[0].strip()
        for variable in data.variables.values()
        for place in (variable.attrs, variable.encoding)
        if "grid_mapping" in place
    ]
    keys = {*_WKT_KEYS, "grid_mapping_name"}
    declaring = [name for name, v in data.variables.items() if keys & set(v.attrs) and v.size == 1]
    return sorted(declaring, key=lambda name: name not in pointed)


def declared_crs(data: xr.Dataset, axis_unit: float = 1.0) -> pyproj.CRS | None:
    """`axis_unit` is that of x and y in metres, in which CF gives a false easting and northing."""
    try:
        for name in grid_mapping_names(data):
            attrs = dict(data[name].attrs)
            for key in {"false_easting", "false_northing"} & set(attrs):
                attrs[key] = attrs[key] * axis_unit
            return pyproj.CRS.from_cf(attrs)
        for attrs in (data.attrs, *(v.attrs for v in data.data_vars.values())):
            if attrs.get("crs"):
                return pyproj.CRS.from_user_input(attrs["crs"])
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        raise DataError(
            f"The raster's CRS cannot be read: {error}. Set it with .rio.write_crs(...)."
        ) from error
    return None


def true_geographic(crs: pyproj.CRS | None) -> pyproj.CRS:
    """The CRS of true longitude and latitude beside a projection or a rotated pole."""
    geodetic = crs and crs.geodetic_crs
    if geodetic is not None and geodetic.is_derived:
        geodetic = geodetic.source_crs
    return geodetic if geodetic is not None and geodetic.is_geographic else pyproj.CRS(4326)


def is_rotated(crs: pyproj.CRS | None) -> bool:
    return crs is not None and crs.is_geographic and crs.is_derived
