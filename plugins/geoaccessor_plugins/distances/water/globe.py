"""Water on the sphere, drawn on a map of longitude and latitude that is cut at ±180°.

The cut is also called the seam. Paths cross it through stitches, which are pairs of vertices that
face each other across it.
"""

import itertools

import numpy as np
import scipy
import shapely

from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.graphs import components, groups
from geoaccessor_plugins.distances.chordal import MEAN_EARTH_RADIUS

# The length of one degree of a great circle, in metres.
DEGREE = MEAN_EARTH_RADIUS * np.pi / 180
# A vertex within this many degrees of ±180° is on the seam. Some files put their edge slightly off
# that meridian.
_NEARLY = 1e-3
# The spacing of the stitches, in degrees. Closer stitches make the seam less visible.
_STITCH = 0.1


def positions(xy: Array) -> Array:
    """Convert longitudes and latitudes in degrees to Cartesian coordinates in metres."""
    east, north = np.radians(np.moveaxis(xy, -1, 0))
    ring = np.cos(north)
    return MEAN_EARTH_RADIUS * np.stack(
        [ring * np.cos(east), ring * np.sin(east), np.sin(north)], -1
    )


def arcs(a: Array, b: Array) -> Array:
    """Return the great-circle distances in metres between `a` and `b`, by the haversine formula."""
    (east, north), (to_east, to_north) = np.radians(a.T), np.radians(b.T)
    across = np.cos(north) * np.cos(to_north) * np.sin((east - to_east) / 2) ** 2
    return (
        2
        * MEAN_EARTH_RADIUS
        * np.arcsin(np.sqrt(np.sin((north - to_north) / 2) ** 2 + across).clip(max=1))
    )


def radii(xy: Array, lengths: Array) -> Array:
    """Return the radius on the map, in degrees, that covers a length in metres round each point.

    The radius grows towards the poles, where the same length spans more longitude.
    """
    degrees = lengths / DEGREE
    return degrees / np.cos(np.radians(np.minimum(np.abs(xy[:, 1]) + degrees / 2, 87.0)))


def on_seam(xy: Array) -> Array:
    """Return a mask of the points that lie on the seam."""
    return np.abs(xy[:, 0]) > 180 - _NEARLY


def stitched(polygons: Array) -> Array:
    """Add stitch vertices along the seam, and group the polygons that meet across it.

    Return one MultiPolygon for each connected body of water.
    """
    polygons = np.array([_with_stitches(polygon) for polygon in polygons])
    xy, owner = shapely.get_coordinates(polygons, return_index=True)
    a, b = stitches(xy)
    joined = groups(components(owner[a], owner[b], len(polygons)))
    return np.array([shapely.multipolygons(polygons[group]) for group in joined])


def stitches(xy: Array) -> tuple[Array, Array]:
    """Return the indices of the pairs of vertices that face each other across the seam."""
    west, east = (np.flatnonzero(on_seam(xy) & (side * xy[:, 0] > 0)) for side in (-1, 1))
    if not (len(west) and len(east)):
        return west[:0], west[:0]
    gaps, facing = scipy.spatial.KDTree(xy[east, 1:]).query(xy[west, 1:])
    return west[gaps < _STITCH], east[facing[gaps < _STITCH]]


def _with_stitches(polygon: shapely.Polygon) -> shapely.Polygon:
    """Return the polygon with a vertex at each multiple of `_STITCH` along the seam."""
    xy = shapely.get_coordinates(polygon.exterior)
    pieces = [xy[:1]]
    for start, end in itertools.pairwise(xy):
        if start[0] * end[0] > 0 and on_seam(np.array([start, end])).all():
            low, high = sorted([start[1], end[1]])
            at = _STITCH * np.arange(np.floor(low / _STITCH + 1.01), np.ceil(high / _STITCH - 0.01))
            shares = np.sort((at - start[1]) / (end[1] - start[1]))
            pieces.append(start + shares[:, None] * (end - start))
        pieces.append(end[None])
    return shapely.Polygon(np.vstack(pieces), polygon.interiors)
