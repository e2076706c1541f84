"""Adjusting a result's names and attributes so that netCDF4, xarray and GDAL read it correctly."""

import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from geoaccessor.common.errors import GeostatError
from geoaccessor.data.cf import units
from geoaccessor.data.cf.grid_mapping import grid_mapping_names, is_rotated
from geoaccessor.data.crs import axis_attributes, is_geographic
from geoaccessor.data.raster import Raster

_ILLEGAL = re.compile(r"[/\x00-\x1f\x7f]|^[^\w\x80-\U0010ffff]|\s$")
# netCDF allows 256 bytes in a name. This limit leaves room for a suffix.
_LONGEST_NAME = 240

# In a classifier's result, the names of the dimension of categories and of the most likely one.
CATEGORY, MOST_LIKELY = "category", "most_likely"


def netcdf_name(name: Hashable, taken: Iterable[Hashable] = ()) -> str:
    """Return the name, changed as little as needed to be legal in netCDF and not in `taken`."""
    text = _ILLEGAL.sub("_", str(name).encode()[:_LONGEST_NAME].decode(errors="ignore")) or "_"
    taken = set(taken)
    while text in taken:
        text += "_"
    return text


def with_placed_axes(data: xr.Dataset, raster: Raster, mapping: Hashable | None) -> xr.Dataset:
    """Return a copy of a result on a raster's axes, with what rioxarray needs to georeference it.

    Axes whose names rioxarray does not know are marked as X and Y. If the axes are in another unit
    than the CRS, such as kilometres, the grid mapping called `mapping` gets a version of the CRS in
    their unit.
    """
    data, source = data.copy(), raster.source
    if source is None or not raster.is_rectilinear or not set(source.names) <= set(data.coords):
        return data
    if source.names not in (("x", "y"), ("longitude", "latitude")):
        is_true = is_geographic(raster.crs) and not is_rotated(raster.crs)
        marks = axis_attributes(raster.crs if is_true else None)
        for name, letter in zip(source.names, "XY", strict=True):
            data[name].attrs = marks[letter] | data[name].attrs
    if mapping is not None and source.unit and source.factors[0] == source.factors[1] != 1:
        wkt = _in_unit(_crs_of(data[mapping], raster), source.unit * source.factors[0]).to_wkt()
        stale = ("spatial_ref", "GeoTransform")
        kept = {key: item for key, item in data[mapping].attrs.items() if key not in stale}
        data[mapping].attrs = kept | {"crs_wkt": wkt}
    return data


def _crs_of(mapping: xr.DataArray, raster: Raster) -> pyproj.CRS:
    """Return the raster's CRS, or else that of `mapping`, which then holds the samples' CRS."""
    return raster.crs or pyproj.CRS.from_cf(mapping.attrs)


def _in_unit(crs: pyproj.CRS, metres: float) -> pyproj.CRS:
    """Return the same projection with its coordinates in a unit that is `metres` long."""
    whole = crs.to_json_dict()
    planar = whole["components"][0] if crs.is_compound else whole
    planar = planar.get("source_crs", planar)
    name = "kilometre" if metres == 1e3 else f"{metres:g} metres"
    for axis in planar["coordinate_system"]["axis"][:2]:
        axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": metres}
    for part in (whole, planar):
        part.pop("id", None)  # The authority's code denotes the CRS in its usual unit.
    planar["name"] += f" ({name})"
    return pyproj.CRS.from_json_dict(whole)


def layer_labels(layer: xr.DataArray, raster: Raster) -> list[str]:
    """Return labels for the date, replicate or height at which a layer was selected."""
    mappings = grid_mapping_names(raster.data)
    return [
        layer_label(name, coordinate.values[()])
        for name, coordinate in layer.coords.items()
        if not coordinate.ndim and name not in (*mappings, "band")
    ]


def layer_label(name: Hashable, value: Any) -> str:
    """Return the text that identifies one layer of a result: its date, or one like `run = 3`."""
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if hasattr(value, "isoformat") and not isinstance(value, pd.Timedelta):
        return value.isoformat().removesuffix("T00:00:00").replace("T", " ")
    return f"{name} = {value:.12g}" if isinstance(value, float) else f"{name} = {value}"


def readable_in_gdal(data: xr.Dataset) -> xr.Dataset:
    """Return the Dataset without the attributes of its coordinates that would mislead GDAL.

    References to bounds that no longer exist are dropped. GDAL also takes any `axis="X"` whose unit
    is not written `m` for a longitude, and shifts it by 360 if it starts above 180. A planar x at
    risk of that has its unit respelt as `m`, or else loses the attribute `axis`.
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
    """Raise an error if a key has a name that another coordinate of the result has `taken`.

    `keys` are the columns of replicates and times, which become coordinates of the result.
    """
    for key in set(keys) & {*taken, "realization"}:
        raise GeostatError(
            f"The column {key!r} of replicates or times has the name of another coordinate of the "
            "result. Rename the column, and fit again."
        )


def with_legal_keys(data: xr.Dataset, keys: Iterable[Hashable]) -> xr.Dataset:
    """Rename the coordinates `keys` where netCDF requires it, keeping the names in `long_name`."""
    for key in keys:
        if key in data.coords and netcdf_name(key) != key:
            legal = netcdf_name(key, data.variables)
            data = data.rename({key: legal})
            data[legal].attrs["long_name"] = str(key)
    return data


def category_numbers(labels: xr.DataArray, categories: pd.Index) -> xr.DataArray:
    """Return the position of each label among the categories, or NaN where there is none."""
    positions = categories.get_indexer(pd.Index(labels.values.ravel())).reshape(labels.shape)
    return labels.copy(data=np.where(positions < 0, np.nan, positions))
