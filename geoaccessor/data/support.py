"""Samples that are averages: the points that stand for each one's polygon or cell.

Each area is cut into strips of equal size, and each strip likewise across. The centres of those
parts weigh the same, and have the area's own centre whatever its shape.
"""

import geopandas as gpd
import numpy as np
import shapely

from geoaccessor.common.typing import Array
from geoaccessor.data.crs import require_in_range
from geoaccessor.data.geometry import is_polygon, merge_polygons, point_coordinates

# More parts follow a covariate more closely, and each is a row of the trend matrix.
SIDE = 10
PARTS = SIDE**2
# The parts of a polygon are found among so many points in it, and at most so many are tried.
_POINTS, _MOST_TRIALS = 8 * PARTS, 1_000_000
# The steps of Roberts's R₂ sequence: the inverse powers of the plastic number.
_STEPS = 1 / 1.324717957244746 ** np.array([1, 2])


def within_shapes(geometry: gpd.GeoSeries) -> tuple[Array, Array]:
    """A central place in each polygon or point, and `(n, PARTS, 2)` for its parts."""
    polygonal, centres = is_polygon(geometry), np.empty((len(geometry), 2))
    centres[~polygonal] = point_coordinates(geometry[~polygonal])
    parts = np.repeat(centres[:, None], PARTS, axis=1)
    for row in np.flatnonzero(polygonal):
        polygon = geometry.array[row]
        if not polygon.is_valid:
            polygon = merge_polygons(polygon, f"Row {geometry.index[row]!r}").iloc[0]
        parts[row] = _parts(polygon)
        centres[row] = parts[row].mean(axis=0)
        if not shapely.intersects_xy(polygon, *centres[row]):
            centres[row] = shapely.get_coordinates(polygon.representative_point())
    require_in_range(centres, geometry.crs, geometry.index)
    return centres, parts


def within_cells(centres: Array, sides: Array) -> Array:
    return centres[:, None] + sides[:, None] * (lattice(SIDE, SIDE) - 0.5)


def lattice(columns: int, rows: int) -> Array:
    """In the unit square, row by row."""
    return (np.indices((rows, columns)).reshape(2, -1).T[:, ::-1] + 0.5) / (columns, rows)


def scatter(count: int) -> Array:
    """In the unit square: even at every scale, and in step with no lattice."""
    return (0.5 + np.arange(1, count + 1)[:, None] * _STEPS) % 1


def _parts(polygon: shapely.Geometry) -> Array:
    corner, far_corner = np.reshape(polygon.bounds, (2, 2))
    sides = far_corner - corner
    if polygon.area >= (1 - 1e-9) * sides.prod():
        return corner + sides * lattice(SIDE, SIDE)
    trials = corner + sides * scatter(int(min(_POINTS * sides.prod() / polygon.area, _MOST_TRIALS)))
    inside = trials[shapely.intersects_xy(polygon, *trials.T)]
    if not len(inside):
        inside = shapely.get_coordinates(polygon.representative_point())
    inside = inside[np.linspace(0, len(inside), _POINTS, endpoint=False).astype(int)]
    steps = inside - inside.mean(axis=0)
    across, along = (steps @ np.linalg.eigh(steps.T @ steps)[1]).T
    strips = np.argsort(along, kind="stable").reshape(SIDE, -1)
    order = np.take_along_axis(strips, np.argsort(across[strips], axis=1, kind="stable"), axis=1)
    return steps[order].reshape(PARTS, -1, 2).mean(axis=1) + shapely.get_coordinates(
        polygon.centroid
    )
