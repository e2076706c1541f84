"""Zones in which the water is resolved more finely than elsewhere.

The embedding misses the detour round a short fault or a jetty if the landmarks there are farther
apart than the obstacle is long. So the tip of each obstacle is ringed by nested zones, and each
zone has half the spacing of the one around it. An obstacle then has about the same number of
landmarks whatever its size.
"""

from typing import NamedTuple, Self

import numpy as np
import shapely

from geoaccessor_plugins._typing import Array

# A zone reaches this many of its own spacings beyond what it surrounds.
_WIDTH = 7.0
# The spacing at a tip is halved at most this many times.
_HALVINGS = 3


class Zones(NamedTuple):
    """Nested `areas`, from the outermost inwards, and the `spacings` of the relays in them."""

    spacings: tuple[float, ...] = ()
    areas: tuple[shapely.Geometry, ...] = ()

    @classmethod
    def around(cls, area: shapely.Geometry, spacing: float, coarsest: float) -> Self:
        """Return zones round `area` whose spacings halve from about `coarsest` to `spacing`."""
        spacings = spacing * 2.0 ** np.arange(np.log2(coarsest / spacing))[::-1]
        areas = shapely.buffer(area, _WIDTH * (spacings - spacing), join_style="mitre")
        return cls(tuple(spacings), tuple(areas))

    def with_tips(self, polygons: Array, spacing: float, room: float) -> Self:
        """Return these zones with finer ones added round the tips of the land.

        `spacing` is the finest spacing so far. Zones are added only while the extra lattice points
        that they need, at about one per squared spacing, number at most `room`.
        """
        rings = shapely.get_rings(polygons)
        vertices, ring = shapely.get_coordinates(rings, return_index=True)
        is_tip = shapely.intersects_xy(self.areas[-1], vertices) if self.areas else ring >= 0
        zones = self
        for finer in spacing / 2 ** np.arange(1, _HALVINGS + 1):
            is_tip &= _doubles_back(vertices, ring, 4 * finer)
            tips = np.unique(np.round(vertices[is_tip] / finer), axis=0) * finer
            area = shapely.union_all(
                shapely.buffer(shapely.points(tips), _WIDTH * finer, quad_segs=4)
            )
            room -= 0.75 * area.area / finer**2  # The coarser zone already has a quarter of them.
            if room < 0 or not is_tip.any():
                break
            zones = type(self)((*zones.spacings, finer), (*zones.areas, area))
        return zones

    def spacing_at(self, xy: Array, usual: Array) -> Array:
        """Return the spacing at each point, given the `usual` one that it has outside the zones."""
        for spacing, area in zip(*self, strict=True):
            shapely.prepare(area)
            usual = np.where(shapely.intersects_xy(area, xy), np.minimum(usual, spacing), usual)
        return usual

    def divided(self, polygon: shapely.Polygon) -> shapely.Polygon:
        """Halve the polygon's sides until none is longer than the spacing at its middle."""
        rings = []
        for xy in map(shapely.get_coordinates, shapely.get_rings(polygon)):
            while True:
                middles, lengths = (xy[1:] + xy[:-1]) / 2, np.hypot(*np.diff(xy, axis=0).T)
                if not len(long := np.flatnonzero(self.spacing_at(middles, lengths) < lengths)):
                    break
                xy = np.insert(xy, long + 1, middles[long], axis=0)
            rings.append(xy)
        return shapely.Polygon(rings[0], rings[1:])


def _doubles_back(vertices: Array, ring: Array, walk: float) -> Array:
    """Return a mask of the vertices at which the shore turns round the land by over 120°.

    Such a vertex is the tip of an obstacle. The turn is measured between the two points that lie
    `walk` before and after it along the shore, or a quarter of the way round if the ring is short.
    The rings must have the water on their left.
    """
    steps = np.hypot(*np.diff(vertices, axis=0).T)
    along = np.append(0, steps.cumsum())
    first, last = (
        along[np.searchsorted(ring, ring)],
        along[np.searchsorted(ring, ring, "right") - 1],
    )
    walks = np.minimum(walk, (last - first) / 4)
    before, after = (
        np.column_stack(
            [
                np.interp(first + (along - first + way) % (last - first), along, v)
                for v in vertices.T
            ]
        )
        - vertices
        for way in (-walks, walks)
    )
    turns_right = before[:, 0] * after[:, 1] > before[:, 1] * after[:, 0]
    return turns_right & (np.hypot(*(after - before).T) < walks)
