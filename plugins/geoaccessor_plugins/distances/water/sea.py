"""Deriving the sea from polygons of land, to the extent that the samples need.

A coastline has nearly always been clipped from a larger one. The straight edge that clipping leaves
is called a cut here. What lies beyond a cut is unknown, so it is not treated as sea.
"""

import itertools
from typing import NamedTuple

import numpy as np
import shapely

from geoaccessor_plugins._typing import Array

# The sea extends beyond the samples' bounding box by this fraction of its size along each axis. A
# wider margin would map and resolve water about which the samples say nothing.
_MARGIN = 0.4
# Along both axes, the margin is at least this fraction of the box's longer side.
_LEAST_MARGIN = 0.1
# An edge can be a cut only if it is at least this long, as a fraction of the land's diagonal.
_CUT = 0.08
# A cut must be straight within this fraction of the diagonal. The tolerance is needed because a
# change of projection bends it a little.
_STRAIGHT = 0.003
# No land may lie farther beyond a cut than this fraction of the diagonal. The tolerance is needed
# because a change of projection also tilts the cut.
_OVERSHOOT = 0.04
# To connect the samples, the margin may grow to this multiple of their extent. Samples that need a
# wider detour are treated as being in separate waters.
_WIDEST_DETOUR = 4.0


class Sea(NamedTuple):
    """The `water` in which paths run, and its `surveyed` part, which maps show.

    The surveyed part is the water that is near the samples and connected to them.
    """

    water: shapely.Geometry
    surveyed: shapely.Geometry


def sea_around(land: shapely.Geometry, sites: Array, window: shapely.Geometry | None) -> Sea:
    """Return the sea within `window`, or round the sites if there is no window.

    With neither a window nor two distinct sites, return a wide margin of sea round all the land.
    """
    size = np.ptp(sites, axis=0) if len(sites) else np.zeros(2)
    if window is None and not size.any():
        box = np.reshape(land.bounds, (2, 2))
        water = _grown(box, np.ptp(box, axis=0).max()) - land
        return Sea(water, water)
    inside_cuts = _region_inside_cuts(land, sites)
    if window is not None:
        water = (window & inside_cuts) - land
        return Sea(water, _waters_with_sites(water, sites))
    box = np.array([sites.min(axis=0), sites.max(axis=0)])
    window = _grown(box, np.maximum(_MARGIN * size, _LEAST_MARGIN * size.max()))
    waters = [(window & inside_cuts) - land]
    # Samples on opposite sides of an island or a cape are connected only if the sea includes the
    # way round it, so try wider margins.
    if len(_waters_with_sites(waters[0], sites).geoms) > 1:
        margins = size.max() * np.geomspace(0.5, _WIDEST_DETOUR, 5)
        waters += [(_grown(box, margin) & inside_cuts) - land for margin in margins]
    parts = [_waters_with_sites(water, sites) for water in waters]
    best = int(np.argmin([len(part.geoms) for part in parts]))
    return Sea(waters[best], parts[best] & window)


def _grown(box: Array, margin: Array | float) -> shapely.Geometry:
    """Return the rectangle with the two corners in `box`, extended by `margin` on every side."""
    return shapely.box(*(box[0] - margin), *(box[1] + margin))


def _waters_with_sites(water: shapely.Geometry, sites: Array) -> shapely.MultiPolygon:
    """Return the separate bodies of water that contain a site or are the nearest to one."""
    parts = shapely.get_parts(water)
    parts = parts[shapely.area(parts) > 0]
    if len(parts) < 2 or not len(sites):
        return shapely.MultiPolygon(list(parts))
    tree, points = shapely.STRtree(parts), shapely.points(sites)
    holders, wet = shapely.STRtree(points).query(parts, predicate="intersects")
    nearest = tree.nearest(np.delete(points, wet))
    return shapely.MultiPolygon(list(parts[np.union1d(holders, nearest)]))


def _region_inside_cuts(land: shapely.Geometry, sites: Array) -> shapely.Geometry:
    """Return the convex region that is bounded by the land's cuts.

    A long straight edge with a site beyond it is taken to be a real shore, not a cut.
    """
    hull = shapely.get_coordinates(land.convex_hull)
    diagonal = float(np.hypot(*np.ptp(hull, axis=0)))
    far = 100 * float(np.ptp(np.vstack([hull, sites]), axis=0).max())
    outline = shapely.orient_polygons(shapely.get_parts(land.simplify(_STRAIGHT * diagonal)))
    rings = shapely.get_exterior_ring(outline[shapely.length(outline) > _CUT * diagonal])
    region, shores = _grown(np.reshape(land.bounds, (2, 2)), far / 4), []
    whole = region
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
        # Move the boundary slightly inland, so that no sliver of sea remains behind a cut that is
        # not quite straight.
        edge = start + outward * max(-_STRAIGHT * diagonal, beyond / 2)
        corners = [
            edge + far * (a * along + b * outward) for a, b in ((-1, 0), (1, 0), (1, 1), (-1, 1))
        ]
        region -= shapely.Polygon(corners)
    # Land with samples on opposite sides is an island, however straight its edges are, so it has no
    # cuts.
    is_island = any(a @ b < -0.3 for a, b in itertools.combinations(shores, 2))
    return whole if is_island else region
