"""Spreading nodes evenly over boxes, polygons and lines."""

import numpy as np
import pyproj
import shapely

from geoaccessor.common.typing import Array
from geoaccessor.data.directions import straight_coordinates
from geoaccessor.data.supports.supports import Supports, runs

# Multiples of this number, modulo 1, are evenly spread at every scale.
_GOLDEN = (5**0.5 - 1) / 2
# To measure a polygon's width, it is cut into bands at the y of up to this many of its vertices.
_MOST_VERTICES = 2_048
# It is also cut at this many even steps from its southern to its northern end.
_EVEN_LEVELS = 32


def lattice_sides(sides: Array, counts: Array) -> Array:
    """Return how many nodes each box gets along each axis, for about `counts` in all.

    The nodes are about equally far apart along x and y. Heights are often on another scale, so the
    z axis gets the cube root of the count, whatever the height of the box.
    """
    layers = (
        np.round(counts[:, None] ** (1 / 3)) if sides.shape[1] > 2 else np.ones((len(sides), 1))
    )
    in_layer = counts[:, None] / layers
    with np.errstate(divide="ignore", invalid="ignore"):
        aspect = np.nan_to_num(sides[:, :2] / sides[:, 1::-1], nan=1.0)
    along = np.sqrt(in_layer * aspect.clip(4 / in_layer, in_layer / 4))
    return np.round(np.hstack([along, layers])[:, : sides.shape[1]]).clip(2).astype(int)


def in_boxes(middles: Array, sides: Array, along: Array) -> Supports[Array]:
    """Return a lattice in each box, with `along[:, k]` nodes along the axis `k`.

    The middles of `n` equal parts have only `1 - 1/n²` of the variance of the whole. The lattice is
    stretched to make up for that, so it averages any cubic polynomial exactly.
    """
    parts = []
    keys = np.ravel_multi_index(tuple(along.T), along.max(axis=0) + 1)
    for rows in (np.flatnonzero(keys == key) for key in np.unique(keys)):
        shape = along[rows[0]]
        steps = np.indices(shape).reshape(len(shape), -1).T - (shape - 1) / 2
        nodes = middles[rows, None] + sides[rows, None] * (steps / np.sqrt(shape**2 - 1))
        counts = np.full(len(rows), len(steps))
        parts.append((rows, Supports.of_equal_weights(nodes.reshape(-1, len(shape)), counts)))
    return Supports.merge(parts)


def along_lines(lines: Array, counts: Array, crs: pyproj.CRS | None) -> Supports[Array]:
    """Return the middles of `counts` pieces of equal length of each line."""
    starts, ends, line = _segments(*shapely.get_parts(lines, return_index=True))
    steps = straight_coordinates(ends, crs) - straight_coordinates(starts, crs)
    lengths = np.linalg.norm(steps, axis=1)
    shares = lengths / np.bincount(line, lengths)[line]
    reached, wanted = np.cumsum(shares), _even_shares(counts)
    segment = np.searchsorted(reached, wanted)
    back = (reached[segment] - wanted) / shares[segment]
    return Supports.of_equal_weights(
        ends[segment] + back[:, None] * (starts - ends)[segment], counts
    )


def in_polygons(polygons: Array, counts: Array) -> Supports[Array]:
    """Return about `counts` nodes in each valid polygon, however thin or scattered it is.

    Each node has a horizontal line to itself, and the lines cut the polygon into bands of equal
    area. The node's place along the line's chords follows the golden ratio. In a square, that gives
    a Fibonacci lattice.
    """
    parts, polygon_of_part = shapely.get_parts(polygons, return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    starts, ends, polygon = _segments(rings, polygon_of_part[part])
    # Polygon number i is moved to the heights from 2i to 2i + 1, so one sweep serves them all.
    _, south, _, north = shapely.bounds(polygons).T
    for end in (starts, ends):
        end[:, 1] = 2 * polygon + (end[:, 1] - south[polygon]) / (north - south)[polygon]

    strides = np.bincount(polygon) // _MOST_VERTICES + 1
    even = 2 * np.arange(len(polygons))[:, None] + np.linspace(0, 1, _EVEN_LEVELS + 1)
    levels = np.union1d(starts[np.arange(len(starts)) % strides[polygon] == 0, 1], even)
    band, left, right = _chords(starts, ends, (levels[1:] + levels[:-1]) / 2)
    areas = np.bincount(band, right - left, len(levels) - 1) * np.diff(levels)
    polygon_of_band = (levels[:-1] // 2).astype(int)
    shares = areas / np.bincount(polygon_of_band, areas)[polygon_of_band]
    heights = np.interp(_even_shares(counts), np.append(0.0, np.cumsum(shares)), levels)

    line, left, right = _chords(starts, ends, heights)
    is_open = right > left
    line, left, right = line[is_open], left[is_open], right[is_open]
    lines, line = np.unique(line, return_inverse=True)
    shares = (right - left) / np.bincount(line, right - left)[line]
    across = (0.5 + _GOLDEN * runs(0 * counts, counts)[lines]) % 1
    reached, wanted = np.cumsum(shares), np.arange(len(lines)) + across
    chord = np.searchsorted(reached, wanted)
    x = right[chord] - (right - left)[chord] * (reached[chord] - wanted) / shares[chord]
    owner = np.arange(len(counts)).repeat(counts)[lines]
    y = south[owner] + (heights[lines] - 2 * owner) * (north - south)[owner]
    counts = np.bincount(owner, minlength=len(counts))
    return Supports.of_equal_weights(np.column_stack([x, y]), counts)


def _even_shares(counts: Array) -> Array:
    """Return the middles of `counts[i]` equal parts of each interval from `i` to `i + 1`."""
    owner = np.arange(len(counts)).repeat(counts)
    return owner + (runs(0 * counts, counts) + 0.5) / counts[owner]


def _segments(lines: Array, owners: Array) -> tuple[Array, Array, Array]:
    """Return the start, the end and the owner of each straight segment of some lines or rings."""
    vertices, line = shapely.get_coordinates(lines, return_index=True)
    joined = line[1:] == line[:-1]
    return vertices[:-1][joined], vertices[1:][joined], owners[line[1:][joined]]


def _chords(starts: Array, ends: Array, heights: Array) -> tuple[Array, Array, Array]:
    """Cut polygons, given by their edges, along horizontal lines at some ascending heights.

    Return the number of each chord's line, and the x of its left and its right end.
    """
    first, last = np.searchsorted(heights, np.sort([starts[:, 1], ends[:, 1]], axis=0))
    edge, line = np.arange(len(starts)).repeat(last - first), runs(first, last - first)
    (x, y), (dx, dy) = starts[edge].T, (ends - starts)[edge].T
    crossings = x + dx * (heights[line] - y) / dy
    order = np.lexsort([crossings, line])
    return line[order[::2]], crossings[order[::2]], crossings[order[1::2]]
