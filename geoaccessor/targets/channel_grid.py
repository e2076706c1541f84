"""A default grid that shows narrow rivers, even though few cells have their centre in the water."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import scipy
import shapely
import xarray as xr

from geoaccessor.common.typing import Array
from geoaccessor.data.crs import full_turn, is_geographic, transform_coordinates, wrap_longitudes
from geoaccessor.data.geometry import covers
from geoaccessor.data.raster import Raster
from geoaccessor.data.sites import Sites
from geoaccessor.targets.grid import Box, new_grid

# The finer grid has about this many cells across. Smaller cells exaggerate the width of rivers
# less, but take longer to krige.
_CELLS_ACROSS = 500
# A cell on the shore is predicted at a point just off the shoreline. The point's distance from the
# shoreline is this share of the spacing of such points along it.
_OFFSHORE = 1e-3


def channel_grid(grid: Raster, box: Box, area: gpd.GeoSeries, samples: Sites) -> Raster:
    """Return a grid on which every sample's cell is mapped, however narrow the `area` is there.

    If all those cells have their centre in the area, that is `grid` itself. Otherwise it is a finer
    grid over `box`. There, a cell that touches the area but has its centre outside is predicted at
    a nearby point within the area.
    """
    sites = samples.coordinates[:, :2]
    cells, inside = _cells(grid, sites)
    if covers(area, _centres(grid)[cells[inside]], grid.crs).all():
        return grid
    grid = new_grid(box, grid.crs, None, None, _CELLS_ACROSS)
    places = _centres(grid)
    spots = np.vstack([_offshore(area, grid), sites])
    spots = spots[covers(area, spots, grid.crs)]
    # If a sample lies just ashore, its cell is predicted at the nearest point in the water.
    beside_sites = spots[scipy.spatial.KDTree(spots).query(sites)[1]]
    cells, inside = _cells(grid, np.vstack([spots, sites]))
    inside &= ~covers(area, places, grid.crs)[cells]
    spots, cells = np.vstack([spots, beside_sites])[inside], cells[inside]
    order = np.argsort(np.hypot(*(spots - places[cells]).T), kind="stable")
    chosen = order[np.unique(cells[order], return_index=True)[1]]
    places[cells[chosen]] = spots[chosen]
    x, y = (xr.Variable(("y", "x"), v.reshape(grid.y.size, grid.x.size)) for v in places.T)
    return replace(grid, x=x, y=y)


def _centres(grid: Raster) -> Array:
    return np.stack(np.meshgrid(grid.x.values, grid.y.values), axis=-1).reshape(-1, 2)


def _cells(grid: Raster, places: Array) -> tuple[Array, Array]:
    """Return the flat index of each place's cell, and a mask of the places within the grid."""
    assert grid.cell_size is not None
    x, y = np.nan_to_num(places, nan=1e30).T
    if grid.crs is not None and is_geographic(grid.crs):
        x = wrap_longitudes(x, float(grid.x.mean()), full_turn(grid.crs))
    column = np.round((x - grid.x.values[0]) / grid.cell_size[0])
    row = np.round((grid.y.values[0] - y) / grid.cell_size[1])
    inside = (column >= 0) & (column < grid.x.size) & (row >= 0) & (row < grid.y.size)
    return np.where(inside, row * grid.x.size + column, 0).astype(int), inside


def _offshore(area: gpd.GeoSeries, grid: Raster) -> Array:
    """Return points just to either side of the area's boundary, in the grid's CRS.

    There are a few of them for each cell that the boundary crosses.
    """
    step = float(np.ptp(area.total_bounds.reshape(2, 2), axis=0).max()) / (4 * _CELLS_ACROSS)
    rings = shapely.segmentize(shapely.get_rings(shapely.get_parts(area.iloc[0])), step)
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    starts, steps = xy[:-1][np.diff(ring) == 0], np.diff(xy, axis=0)[np.diff(ring) == 0]
    normals = steps[:, ::-1] * (1, -1) / np.hypot(*steps.T)[:, None].clip(1e-300)
    spots = np.vstack([starts + steps / 2 + side * _OFFSHORE * step * normals for side in (1, -1)])
    return transform_coordinates(spots, area.crs, grid.crs) if area.crs and grid.crs else spots
