"""The sea that goes with some land: as much as the samples need, and none behind a cut.

A coast is nearly always clipped from a larger one, and what lies beyond the cut is not known.
"""

import itertools
from typing import NamedTuple

import numpy as np
import shapely

from geoaccessor_plugins._typing import Array

# The sea reaches this share of the samples' box beyond it, and at least that of its longer side.
# More would map and resolve water that the samples say nothing of.
_MARGIN, _LEAST_MARGIN = 0.4, 0.1
# A cut is a straight edge of at least the first share of the land's diagonal, straight within the
# second, with no land farther beyond it than the third. Projection bends and tilts it a little.
_CUT, _STRAIGHT, _OVERSHOOT = 0.08, 0.003, 0.04
# Samples that meet only by a way this many times as far out as they span are as good as apart.
_WIDEST_DETOUR = 4.0


class Sea(NamedTuple):
    """Paths run in `water`. `surveyed` is the part of it near and connected to the samples."""

    water: shapely.Geometry
    surveyed: shapely.Geometry


def sea_by(land: shapely.Geometry, sites: Array, window: shapely.Geometry | None) -> Sea:
    """Within a window, or else round the sites."""
    size = np.ptp(sites, axis=0) if len(sites) else np.zeros(2)
    if window is None and not size.any():
        box = np.reshape(land.bounds, (2, 2))
        water = _grown(box, np.ptp(box, axis=0).max()) - land
        return Sea(water, water)
    known = _before_cuts(land, sites)
    if window is not None:
        water = (window & known) - land
        return Sea(water, _with_sites(water, sites))
    box = np.array([sites.min(axis=0), sites.max(axis=0)])
    window = _grown(box, np.maximum(_MARGIN * size, _LEAST_MARGIN * size.max()))
    waters = [(window & known) - land]
    # Samples on two sides of an island or a cape need the way round it.
    if len(_with_sites(waters[0], sites).geoms) > 1:
        margins = size.max() * np.geomspace(0.5, _WIDEST_DETOUR, 5)
        waters += [(_grown(box, margin) & known) - land for margin in margins]
    parts = [_with_sites(water, sites) for water in waters]
    best = int(np.argmin([len(part.geoms) for part in parts]))
    return Sea(waters[best], parts[best] & window)


def _grown(box: Array, margin: Array | float) -> shapely.Geometry:
    return shapely.box(*(box[0] - margin), *(box[1] + margin))


def _with_sites(water: shapely.Geometry, sites: Array) -> shapely.MultiPolygon:
    """The separate waters that are the nearest to some site."""
    parts = shapely.get_parts(water)
    parts = parts[shapely.area(parts) > 0]
    if len(parts) < 2 or not len(sites):
        return shapely.MultiPolygon(list(parts))
    tree, points = shapely.STRtree(parts), shapely.points(sites)
    holders, wet = shapely.STRtree(points).query(parts, predicate="intersects")
    nearest = tree.nearest(np.delete(points, wet))
    return shapely.MultiPolygon(list(parts[np.union1d(holders, nearest)]))


def _before_cuts(land: shapely.Geometry, sites: Array) -> shapely.Geometry:
    """The convex region that the land's cuts bound. An edge with a site beyond it is a shore."""
    hull = shapely.get_coordinates(land.convex_hull)
    diagonal = float(np.hypot(*np.ptp(hull, axis=0)))
    far = 100 * float(np.ptp(np.vstack([hull, sites]), axis=0).max())
    outline = shapely.orient_polygons(shapely.get_parts(land.simplify(_STRAIGHT * diagonal)))
    rings = shapely.get_exterior_ring(outline[shapely.length(outline) > _CUT * diagonal])
    known, shores = _grown(np.reshape(land.bounds, (2, 2)), far / 4), []
    whole = known
    for start, end in (p for r in rings for p in itertools.pairwise(shapely.get_coordinates(r))):
        if (length := np.hypot(*(end - start))) < _CUT * diagonal:
            continue
        along = (end - start) / length
        outward = np.array([along[1], -along[0]])
        if ((hull - start) @ outward).max() > _OVERSHOOT * diagonal:
            continue
        if (beyond := ((sites - start) @ outward).max(initial=-np.inf)) > 0:
            shores.append(outward)
            continue
        # A little inland, so that no sliver of sea runs along the back of a crooked cut.
        edge = start + outward * max(-_STRAIGHT * diagonal, beyond / 2)
        corners = [
            edge + far * (a * along + b * outward) for a, b in ((-1, 0), (1, 0), (1, 1), (-1, 1))
        ]
        known -= shapely.Polygon(corners)
    # Land with samples on opposite sides is an island, however straight it is drawn.
    is_island = any(a @ b < -0.3 for a, b in itertools.combinations(shores, 2))
    return whole if is_island else known
