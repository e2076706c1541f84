"""Reading a raster that is given to a distance, and turning its cells into polygons."""

from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import scipy
import shapely
import xarray as xr

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._projection import full_turn


def read_raster(raster: Any, option: str, crs: pyproj.CRS | None = None) -> xr.DataArray:
    """Return a raster of numbers as `geostat.decoded` does, with longitudes that do not jump."""
    if not isinstance(raster, xr.DataArray) or raster.dtype.kind not in "biuf":
        raise ga.DataError(
            f"{option} must be a DataArray of numbers with x and y coordinates, not "
            f"{getattr(raster, 'dtype', type(raster).__name__)}. Open a file with xarray or "
            "rioxarray, and select one variable."
        )
    cells = raster.geostat.decoded(crs)
    if min(cells.shape) < 2 or not (np.isfinite(cells.x).all() and np.isfinite(cells.y).all()):
        raise ga.DataError(
            f"{option} needs at least two rows and two columns, all with finite coordinates."
        )
    if turn := full_turn(cells.crs):
        x = cells.x.values
        for axis in range(x.ndim):
            x = np.unwrap(x, axis=axis, period=turn)
        cells = cells.assign_coords(x=(cells.x.dims, x))
    return cells.sortby(["y", "x"]) if cells.x.ndim == 1 else cells


def edges_of(centres: Array) -> Array:
    """Return the edges or corners of cells, half way between their centres along every axis."""
    padded = np.pad(centres.astype(float), 1, "reflect", reflect_type="odd")
    for axis in range(centres.ndim):
        padded = (np.delete(padded, 0, axis) + np.delete(padded, -1, axis)) / 2
    return padded


def outline(mask: Array, x: Array, y: Array, crs: pyproj.CRS | None) -> gpd.GeoSeries:
    """Return one shape that covers the true cells of `mask`.

    `x` and `y` hold the edges of the cells or, on a curvilinear grid, their corners.
    """
    sides = np.vstack([_sides_along_rows(mask), _sides_along_rows(mask.T)[..., ::-1]])
    faces = shapely.get_parts(shapely.polygonize(shapely.linestrings(sides)))
    column, row = shapely.get_coordinates(shapely.point_on_surface(faces)).astype(int).T
    faces = faces[mask[row, column]]

    def on_the_map(corners: Array) -> Array:
        column, row = corners.T
        indices = ([column], [row]) if x.ndim == 1 else ([row, column], [row, column])
        east, north = (
            scipy.ndimage.map_coordinates(edges, at, order=1, mode="nearest")
            for edges, at in zip((x, y), indices, strict=True)
        )
        pole = full_turn(crs) / 4 or np.inf
        return np.column_stack([east, north.clip(-pole, pole)])

    faces = faces if x.ndim == 1 else shapely.segmentize(faces, 1.0)
    return gpd.GeoSeries([shapely.transform(shapely.multipolygons(faces), on_the_map)], crs=crs)


def _sides_along_rows(mask: Array) -> Array:
    """Return the segments of a mask's outline that run along its rows.

    Each segment is a pair of corners `(column, row)`.
    """
    steps = np.diff(np.pad(mask, 1).astype(np.int8), axis=0)
    row, column = np.nonzero(np.diff(steps, axis=1))
    corners = np.column_stack([column, row]).astype(float)
    return np.stack([corners[:-1], corners[1:]], axis=1)[steps[row, column + 1][:-1] != 0]


def polygons_of(mask: xr.DataArray, option: str) -> gpd.GeoSeries:
    """Return the polygons that cover the true cells of a boolean raster. NaN counts as false."""
    cells = read_raster(mask, option)
    values = np.nan_to_num(cells.values.astype(float))
    if not np.isin(values, (0, 1)).all() or not values.any():
        raise ga.DataError(
            f"As a raster, {option} must be true or 1 in some cells, and false, 0 or NaN in all "
            "the others. Make such a mask by a comparison, as in depth > 0."
        )
    return outline(values > 0, edges_of(cells.x.values), edges_of(cells.y.values), cells.crs)
