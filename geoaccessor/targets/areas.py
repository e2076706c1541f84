"""Points that stand for an area in its average: a lattice, or an even scatter."""

import numpy as np
import shapely

from geoaccessor.common.typing import Array
from geoaccessor.data.geometry import merge_polygons

# A thin polygon may fill little of its bounds. More trials find more of it, and take longer.
_MOST_TRIALS = 4_000_000
# The steps of Roberts's R₂ sequence: the inverse powers of the plastic number.
_STEPS = 1 / 1.324717957244746 ** np.array([1, 2])


def in_cell(centre: Array, sides: Array, count: int, scattered: bool) -> Array:
    unit = _scatter(count) if scattered else _lattice(*[round(count**0.5)] * 2)
    points = np.repeat(centre[None].astype(float), len(unit), axis=0)
    points[:, :2] += sides * (unit - 0.5)
    return points


def in_polygon(polygon: shapely.Geometry, count: int, scattered: bool) -> Array:
    """About `count` points, and at least one."""
    if not polygon.is_valid:
        polygon = merge_polygons(polygon, "A target").iloc[0]
    corner, far_corner = np.reshape(polygon.bounds, (2, 2))
    sides = far_corner - corner
    trials = min(count * sides.prod() / polygon.area, _MOST_TRIALS)
    if scattered:
        unit = _scatter(round(trials))
    else:
        counts = np.round(sides / np.sqrt(sides.prod() / trials))
        # A sliver has one row, which then holds all the trials.
        unit = _lattice(*np.clip(counts, 1, np.ceil(trials)).astype(int))
    points = corner + sides * unit
    inside = points[shapely.intersects_xy(polygon, *points.T)]
    inside = inside[:: max(len(inside) // (2 * count), 1)]
    return inside if len(inside) else shapely.get_coordinates(polygon.representative_point())


def _lattice(columns: int, rows: int) -> Array:
    return (np.indices((rows, columns)).reshape(2, -1).T[:, ::-1] + 0.5) / (columns, rows)


def _scatter(count: int) -> Array:
    """Even at every scale, and in step with no lattice."""
    return (0.5 + np.arange(1, count + 1)[:, None] * _STEPS) % 1
