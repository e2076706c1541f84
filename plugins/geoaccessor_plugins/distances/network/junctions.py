"""Deciding where lines meet, and cutting them there."""

import geopandas as gpd
import numpy as np
import scipy
import shapely

from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.graphs import components
from geoaccessor_plugins.distances.network.edges import end_points

# Lines that come within this fraction of the network's extent of each other are taken to meet.
_TOUCHING = 1e-9
# The same tolerance for the end of a line. It is wider, because files round the coordinates of an
# end that was drawn onto another line.
_ENDING = 1e-6


def joined_anywhere(lines: gpd.GeoSeries) -> gpd.GeoSeries:
    """Join the lines wherever they touch or cross. Each result runs from junction to junction."""
    # The grid size is a power of two, so that snapping to it leaves round coordinates unchanged.
    grid = 2.0 ** np.ceil(np.log2(_TOUCHING * _extent(lines)))
    return _merged(shapely.union_all(cut_at_ends(lines).to_numpy(), grid_size=grid), lines)


def joined_at_ends(lines: gpd.GeoSeries) -> gpd.GeoSeries:
    """Join the lines only where one of them ends. Each result runs from junction to junction."""
    pieces = cut_at_ends(lines).normalize().drop_duplicates()
    return _merged(shapely.multilinestrings(pieces.to_numpy()), lines)


def cut_at_ends(lines: gpd.GeoSeries) -> gpd.GeoSeries:
    """Cut each line wherever another one ends on it, and make ends that nearly meet coincide.

    The pieces keep the direction and the index of the line that they come from.
    """
    shapes, reach = lines.to_numpy(), _ENDING * _extent(lines)
    tips = end_points(shapes)
    same = scipy.spatial.KDTree(tips).query_pairs(reach, output_type="ndarray")
    node = components(same[:, 0], same[:, 1], len(tips))
    nodes = tips[np.unique(node, return_index=True)[1]]
    xy, owner = shapely.get_coordinates(shapes, return_index=True)
    first = np.searchsorted(owner, np.arange(len(shapes) + 1))
    xy[first[:-1]], xy[first[1:] - 1] = nodes[node[::2]], nodes[node[1::2]]
    met, line = shapely.STRtree(shapes).query(shapely.points(nodes), "dwithin", reach)
    inner = (met != node[2 * line]) & (met != node[2 * line + 1])
    pieces = [[part] for part in shapely.linestrings(xy, indices=owner)]
    for to_cut in np.unique(line[inner]):
        pieces[to_cut] = _cut(pieces[to_cut][0], nodes[met[inner & (line == to_cut)]], reach)
    index = lines.index.repeat(list(map(len, pieces)))
    cut_lines = gpd.GeoSeries([piece for parts in pieces for piece in parts], index, lines.crs)
    return cut_lines[shapely.length(cut_lines.to_numpy()) > 0]


def bridges(lines: gpd.GeoSeries) -> int:
    """Count the pairs of lines that cross without a shared vertex, and so may be bridges.

    If there are at least as many such crossings as points at which lines meet end to end, the lines
    were evidently not split at their junctions. The crossings are then taken to be junctions, and
    the result is 0.
    """
    shapes = lines.to_numpy()
    a, b = shapely.STRtree(shapes).query(shapes, "crosses")
    vertices = shapely.extract_unique_points(shapes)
    count = int((~shapely.intersects(vertices[a[a < b]], vertices[b[a < b]])).sum())
    meetings = (np.unique(end_points(shapes), axis=0, return_counts=True)[1] > 1).sum()
    return count if count < meetings else 0


def _extent(lines: gpd.GeoSeries) -> float:
    """Return the longer side of the lines' bounding box."""
    return float(np.ptp(lines.total_bounds.reshape(2, 2), axis=0).max())


def _merged(cut: shapely.Geometry, lines: gpd.GeoSeries) -> gpd.GeoSeries:
    """Merge the pieces in `cut` wherever exactly two meet, and give them the CRS of `lines`."""
    return gpd.GeoSeries(shapely.get_parts(shapely.line_merge(cut)), crs=lines.crs)


def _cut(line: shapely.LineString, nodes: Array, reach: float) -> list[shapely.LineString]:
    """Split a line at the points `nodes`, dropping its vertices within `reach` of a piece's end."""
    xy = shapely.get_coordinates(line)
    along = np.append(0, np.hypot(*np.diff(xy, axis=0).T).cumsum())
    at = shapely.line_locate_point(line, shapely.points(nodes))
    stops, ends = [0, *np.sort(at), along[-1]], [xy[0], *nodes[np.argsort(at)], xy[-1]]
    return [
        shapely.LineString(
            [ends[k], *xy[(along > stops[k] + reach) & (along < stops[k + 1] - reach)], ends[k + 1]]
        )
        for k in range(len(nodes) + 1)
    ]
