"""Making a grid, and labelling it so that GIS tools place it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pyproj
import shapely
import xarray as xr

from geoaccessor.common.errors import DataError, DataWarning, GeostatError, warn
from geoaccessor.common.memory import require_memory
from geoaccessor.common.typing import Array, Numbers
from geoaccessor.data.crs import (
    axis_attributes,
    full_turn,
    is_geographic,
    length_unit,
    longitude_span,
    transform_coordinates,
    wrap_longitudes,
)
from geoaccessor.data.raster import Raster

# A bounding box: west, south, east and north.
Box = tuple[float, float, float, float]

# A grid of more cells is refused, on the assumption that its resolution is in the wrong unit.
MAX_CELLS = 10**10
# This many cells along the longer side are enough for a picture, and are quick to krige.
DEFAULT_CELLS_ACROSS = 200
GRID_MAPPING = "spatial_ref"


def box_of(coordinates: Array, crs: pyproj.CRS | None) -> Box:
    """Return the bounding box of points. Longitudes take the shortest span, even across 180°."""
    x, y = coordinates[np.isfinite(coordinates).all(axis=1), :2].T
    west, east = x.min(), x.max()
    if crs is not None and crs.is_geographic:
        west, east = longitude_span(x, full_turn(crs))
    return float(west), float(y.min()), float(east), float(y.max())


def box_of_points(coordinates: Array, source: pyproj.CRS | None, crs: pyproj.CRS | None) -> Box:
    """Return the bounding box in `crs` of points that are given in the CRS `source`."""
    if source is not None and crs is not None:
        coordinates = transform_coordinates(coordinates, source, crs)
        if np.isnan(coordinates).any(axis=1).all():
            raise DataError(
                f"The area to map lies outside what {crs.name} can show. Check that CRS, and those "
                "of the samples and of any mask or domain."
            )
    return box_of(coordinates, crs)


def box_of_area(area: gpd.GeoSeries, crs: pyproj.CRS | None) -> Box:
    """Return the bounding box in `crs` of an area from `merge_polygons`."""
    west, south, east, north = area.total_bounds
    outline = shapely.segmentize(area.iloc[0], max(east - west, north - south) / 64)
    box = box_of_points(shapely.get_coordinates(outline), area.crs, crs)
    # For a polygon that circles the globe, the shortest span of longitudes would omit the gap
    # between two of its vertices. The polygon's own bounds are kept in that case.
    unmoved = area.crs in (None, crs) and east - west - (box[2] - box[0]) <= (east - west) / 60
    return (west, south, east, north) if unmoved else box


def with_mask(box: Box, mask: Box, crs: pyproj.CRS | None) -> Box:
    """Return a box that holds both the `mask` box and the data's `box`.

    If the mask would fill no more than 1/25 of that, it is taken for a detail, and only its own box
    is returned.
    """
    if crs is not None and crs.is_geographic:
        centre = (mask[0] + mask[2]) / 2
        shift = float(wrap_longitudes(np.array(centre), (box[0] + box[2]) / 2, full_turn(crs)))
        mask = (mask[0] + shift - centre, mask[1], mask[2] + shift - centre, mask[3])
    both = (min(box[0], mask[0]), min(box[1], mask[1]), max(box[2], mask[2]), max(box[3], mask[3]))
    return both if shapely.box(*both).area < 25 * shapely.box(*mask).area else mask


def new_grid(
    around: Box,
    crs: pyproj.CRS | None,
    resolution: Numbers | None,
    bounds: Sequence[float] | None,
    cells_across: int = DEFAULT_CELLS_ACROSS,
) -> Raster:
    """Make an empty, north-up grid.

    With `bounds`, the cells start at its top left corner. Otherwise they cover the box `around`,
    and their edges lie on multiples of the resolution. The default resolution is a round number
    that gives at least `cells_across` cells along the longer side.
    """
    west, south, east, north = around if bounds is None else _checked_bounds(bounds, crs)
    if resolution is None:
        resolution = _round_step(max(east - west, north - south) / cells_across)
    dx, dy = _checked_resolution(resolution)
    if (east - west) / dx > MAX_CELLS or (north - south) / dy > MAX_CELLS:
        raise GeostatError(
            f"A resolution of {resolution} makes over {MAX_CELLS:.0e} cells. Coarsen it."
        )
    if bounds is None:
        west, north = math.floor(west / dx + 1e-9) * dx, math.ceil(north / dy - 1e-9) * dy
    if crs is not None and crs.is_geographic:
        turn = full_turn(crs)
        north, east = min(north, turn / 4), min(east, west + turn)
    columns = max(math.ceil((east - west) / dx - 1e-9), 1)
    rows = max(math.ceil((north - south) / dy - 1e-9), 1)
    if rows * columns > MAX_CELLS:
        raise GeostatError(
            f"A resolution of {resolution} makes {columns:,} x {rows:,} = {rows * columns:.2g} "
            f"cells, and the limit is {MAX_CELLS:.0e}. The resolution is in the unit of the CRS "
            f"({length_unit(crs) or 'that of the coordinates'}); coarsen it, or narrow the bounds."
        )
    require_memory(32.0 * (rows + columns), f"A grid of {columns:,} x {rows:,}", "Coarsen it.")
    x, y = west + dx * (np.arange(columns) + 0.5), north - dy * (np.arange(rows) + 0.5)
    if crs is not None and crs.is_geographic:
        y = y[y >= -full_turn(crs) / 4]
        if not len(y):
            raise GeostatError(
                f"A resolution of {resolution} is larger than the globe: the CRS is geographic, so "
                "it is in degrees. Give degrees, or work in metres by passing a projected CRS to "
                "predict as crs=."
            )
    _check_cell_size(
        dx, dy, around if bounds is None else (west, south, east, north), crs, bounds is None
    )
    axes = axis_attributes(crs)
    data = xr.Dataset(coords={"y": ("y", y, axes["Y"]), "x": ("x", x, axes["X"])})
    if crs is not None:
        # Strided slicing would make a GeoTransform stale. So one is written only for a single row
        # or column, whose coordinates cannot give the cell size.
        geotransform = (
            {"GeoTransform": f"{west} {dx} 0 {north} 0 {-dy}"} if 1 in (len(x), len(y)) else {}
        )
        data = with_crs(data, crs, **geotransform)
    return Raster(
        data,
        xr.Variable("x", x),
        xr.Variable("y", y),
        crs,
        (dx, dy),
        mapping=None if crs is None else GRID_MAPPING,
    )


def new_grid_of_volumes(
    around: Box,
    heights: Array,
    crs: pyproj.CRS | None,
    resolution: Numbers | None,
    bounds: Sequence[float] | None,
) -> Raster:
    """Make a grid with an ascending z, which covers some `heights` unless it has six bounds."""
    has_limits = np.size(bounds) == 6  # type: ignore[arg-type]
    try:
        steps = np.broadcast_to(np.asarray(resolution, dtype=float), 3)
        limits = np.asarray(bounds, dtype=float).reshape(2, 3) if has_limits else None
    except (TypeError, ValueError):
        steps, limits = np.zeros(3), None
    if not 0 < (dz := float(steps[2])) < math.inf:
        raise GeostatError(
            f"A grid of volumes needs resolution=(dx, dy, dz), all positive, not {resolution!r}."
        )
    bottom, top = math.floor(heights.min() / dz + 1e-9) * dz, heights.max()
    if limits is not None:
        bounds, (bottom, top) = limits[:, :2].ravel().tolist(), limits[:, 2]
        if not ((limits[0] < limits[1])[1:].all() and np.isfinite(limits).all()):
            raise GeostatError("Six bounds must be (xmin, ymin, zmin, xmax, ymax, zmax).")
    grid = new_grid(around, crs, steps[:2].tolist(), bounds)
    layers = max(math.ceil((top - bottom) / dz - 1e-9), 1)
    require_memory(32.0 * layers, f"A grid of {layers:,} layers", "Coarsen it.")
    data = grid.data.assign_coords(z=bottom + dz * (np.arange(layers) + 0.5))
    return replace(grid, data=data, cell_size=(*(grid.cell_size or ()), dz))


def with_crs(data: xr.Dataset, crs: pyproj.CRS, **extra: str) -> xr.Dataset:
    """Return the Dataset with a CF grid mapping that holds `crs` and the `extra` attributes."""
    return data.assign_coords({GRID_MAPPING: ((), 0, crs.to_cf() | extra)})


def _check_cell_size(
    dx: float, dy: float, box: Box, crs: pyproj.CRS | None, is_of_data: bool
) -> None:
    """Warn if the cells are wider than the whole map, which suggests a mistake of unit.

    `is_of_data` says that `box` comes from the data and not from the user's bounds. Bounds get more
    leeway, because a single cell that just fills them is probably intended. In degrees, cells over
    twice as wide as the data are an error.
    """
    step, extent = min(dx, dy), max(box[2] - box[0], box[3] - box[1])
    if not extent or step <= (extent if is_of_data else 2 * extent):
        return
    if is_geographic(crs) and is_of_data and step > 2 * extent:
        raise GeostatError(
            f"A resolution of {step:g} degrees is wider than all of the data. The CRS is "
            "geographic: give the resolution in degrees, or work in metres by passing a "
            "projected CRS to predict as crs=."
        )
    warn(
        f"A resolution of {step:g} leaves only a cell or two, as the map is {extent:.3g} across. "
        f"It is in the unit of the CRS ({length_unit(crs) or 'that of the coordinates'}).",
        DataWarning,
    )


def _round_step(step: float) -> float:
    """Return the largest of 1, 2, 2.5 or 5 times a power of ten that is at most `step`."""
    if step <= 0:
        return 1.0
    decade = 10.0 ** math.floor(math.log10(step) + 1e-9)
    return decade * max(m for m in (1, 2, 2.5, 5) if m * decade <= step * (1 + 1e-8))


def _checked_resolution(resolution: Numbers | None) -> Sequence[float]:
    """Return `resolution=` as a positive dx and dy, or raise an error."""
    try:
        steps = np.broadcast_to(np.asarray(resolution, dtype=float), 2)
    except (TypeError, ValueError):
        steps = np.zeros(2)
    # A raster's affine transform gives a negative dy, which is accepted.
    steps = steps * [1, -1] if steps[0] > 0 > steps[1] else steps
    if not (np.isfinite(steps) & (steps > 0)).all():
        raise GeostatError(f"resolution must be a positive number or (dx, dy), not {resolution!r}.")
    return steps.tolist()


def _checked_bounds(bounds: Sequence[float], crs: pyproj.CRS | None) -> Box:
    """Return `bounds=` as a box, or raise an error. Longitudes may cross 180 degrees."""
    try:
        west, south, east, north = map(float, bounds)
    except (TypeError, ValueError):
        west = south = east = north = math.nan
    if crs is not None and crs.is_geographic:
        if east < west:  # across 180 degrees
            east += full_turn(crs)
        if max(abs(south), abs(north)) > full_turn(crs) / 4:
            raise GeostatError(f"bounds must be in degrees, longitude first, not {bounds!r}.")
    if not (west < east and south < north and math.isfinite(east - west + north - south)):
        raise GeostatError(f"bounds must be (xmin, ymin, xmax, ymax), not {bounds!r}.")
    return west, south, east, north
