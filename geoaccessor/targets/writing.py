"""Names and attributes with which a result reads back whole in netCDF4, xarray and GDAL."""

import re
from collections.abc import Hashable, Iterable

import xarray as xr

from geoaccessor.common.errors import GeostatError
from geoaccessor.data.cf import units

_ILLEGAL = re.compile(r"[/\x00-\x1f\x7f]|^[^\w\x80-\U0010ffff]|\s$")
# netCDF counts 256 bytes, and a suffix may follow.
_LONGEST = 240


def netcdf_name(name: Hashable, taken: Iterable[Hashable] = ()) -> str:
    """The name itself, or the nearest that netCDF can hold and that is not taken."""
    text = _ILLEGAL.sub("_", str(name).encode()[:_LONGEST].decode(errors="ignore")) or "_"
    taken = set(taken)
    while text in taken:
        text += "_"
    return text


def readable_in_gdal(data: xr.Dataset) -> xr.Dataset:
    """Without pointers to bounds that are gone, and with no x that GDAL would wrap round.

    It takes any `axis="X"` whose unit is not written `m` for a longitude, and moves one that starts
    above 180 by a turn.
    """
    for name, coordinate in list(data.coords.items()):
        attrs = dict(coordinate.attrs)
        if "bounds" in attrs and attrs["bounds"] not in data.variables:
            del attrs["bounds"]
        is_degrees = units.radians(attrs.get("units")) or attrs.get("standard_name") == "longitude"
        is_planar_x = attrs.get("axis") == "X" and not is_degrees and coordinate.dtype.kind in "iuf"
        if is_planar_x and coordinate.min() > 180 and coordinate.max() <= 540:
            if units.metres(attrs.get("units")) == 1:
                attrs["units"] = "m"
            else:
                del attrs["axis"]
                attrs.setdefault("standard_name", "projection_x_coordinate")
        if attrs.keys() != coordinate.attrs.keys() or attrs.get("units") != coordinate.attrs.get(
            "units"
        ):
            data = data.copy()
            data[name].attrs = attrs
    return data


def require_free_names(keys: Iterable[Hashable], taken: Iterable[Hashable]) -> None:
    """`keys` are the columns of replicates and times that become a result's coordinates."""
    for key in set(keys) & {*taken, "realization"}:
        raise GeostatError(
            f"The column {key!r} of replicates or times has the name of another coordinate of the "
            "result. Rename the column, and fit again."
        )


def with_legal_keys(data: xr.Dataset, keys: Iterable[Hashable]) -> xr.Dataset:
    for key in keys:
        if key in data.coords and netcdf_name(key) != key:
            legal = netcdf_name(key, data.variables)
            data = data.rename({key: legal})
            data[legal].attrs["long_name"] = str(key)
    return data
