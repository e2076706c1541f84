"""Writing a grid as a GeoTIFF, with a named band for each variable at each date."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from geoaccessor.common.errors import DataError, optional
from geoaccessor.common.files import replacing
from geoaccessor.data.crs import full_turn
from geoaccessor.data.raster import Raster
from geoaccessor.targets.writing import (
    CATEGORY,
    MOST_LIKELY,
    category_numbers,
    layer_label,
    layer_labels,
)

# GDAL reads these files beside a GeoTIFF: its metadata, which can hold the CRS of a rotated pole,
# its overviews and its mask. Those of an earlier file of the same name would override the new
# file's contents, so they are removed, as GDAL itself removes them when it overwrites a file.
_SIDECARS = (".aux.xml", ".ovr", ".msk")


def write_geotiff(raster: Raster, path: str | os.PathLike[str]) -> None:
    """Write an evenly spaced grid as a north-up GeoTIFF, with one named band for each layer."""
    optional("rioxarray", "io")
    if not raster.is_rectilinear:
        raise _irregular()
    x, y = raster.x.values, raster.y.values
    if raster.crs is not None and raster.crs.is_geographic:
        x = np.unwrap(x, period=full_turn(raster.crs))
    for steps in (np.diff(np.sort(x)), np.diff(np.sort(y))):
        if len(steps) and np.ptp(steps) > 0.01 * steps.mean():
            raise _irregular()
    bands = list(_bands(raster))
    if not bands:
        raise DataError("The Dataset has no variable on its grid, so there is nothing to write.")
    values = xr.Variable.concat([layer for _, layer in bands], "band").data
    image = xr.DataArray(values, {"y": y, "x": x}, ("band", "y", "x"))
    image = image.sortby("x").sortby("y", ascending=False)
    image.attrs = {"long_name": tuple(name for name, _ in bands)}
    image.attrs |= {key: item for key, item in raster.data.attrs.items() if isinstance(item, str)}
    # With a single row or column, only the grid mapping's GeoTransform holds the cell size.
    if raster.mapping is not None and 1 in (len(x), len(y)):
        image = image.assign_coords(spatial_ref=raster.data[raster.mapping].variable)
    if raster.crs is not None:
        image = image.rio.write_crs(raster.crs)
    with replacing(path) as draft:
        image.rio.write_nodata(np.nan).rio.to_raster(
            draft, driver="GTiff", windowed=bool(image.chunks)
        )
    for suffix in _SIDECARS:
        written, sidecar = Path(f"{draft}{suffix}"), Path(f"{Path(path).expanduser()}{suffix}")
        if written.exists():
            written.replace(sidecar)
        else:
            sidecar.unlink(missing_ok=True)


def _bands(raster: Raster) -> Iterator[tuple[str, xr.Variable]]:
    """Yield the name and the `(y, x)` values of each layer of each variable."""
    place_dims = (*raster.y.dims, *raster.x.dims)
    for name, array in raster.data.data_vars.items():
        if not set(place_dims) <= set(array.dims):
            continue
        values, others = raster.variable(name), [d for d in array.dims if d not in place_dims]
        if name == MOST_LIKELY and array.dtype.kind != "f" and CATEGORY in raster.data.indexes:
            values = category_numbers(array, raster.data.indexes[CATEGORY]).variable
        for place in np.ndindex(*(array.sizes[dim] for dim in others)):
            chosen = dict(zip(others, place, strict=True))
            labels = layer_labels(array.isel(chosen), raster)
            labels += [layer_label(d, at) for d, at in chosen.items() if d not in array.coords]
            layer = values.isel(chosen, missing_dims="ignore").transpose(*place_dims)
            yield ", ".join([str(name), *labels]), layer.astype(float)


def _irregular() -> DataError:
    return DataError(
        "A GeoTIFF needs evenly spaced, one-dimensional x and y, which this grid lacks. Predict "
        "with resolution= for such a grid, or write this one with to_netcdf."
    )
