"""The shortest-path distance round linear barriers."""

from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import shapely

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.distance import State
from geoaccessor_plugins.distances._embedding.domain import Domain
from geoaccessor_plugins.distances._embedding.plane import Plane, read_lines
from geoaccessor_plugins.distances.water.meshed import Meshed, require_few_vertices
from geoaccessor_plugins.distances.water.windows import in_crs_of, window_of

# The area in which paths run (the "ground") reaches beyond the samples' bounding box by the first
# fraction of the box's longer side. The finely resolved area (the "survey") reaches beyond it by
# the second.
_MARGIN, _FINE_MARGIN = 0.5, 0.1
# Each line is buffered into a wall by this fraction of the ground's mean side. The wall is so thin
# that no sample should fall inside it.
_THICKNESS = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class Barrier(Meshed):
    """The shortest path round lines that cannot be crossed, such as faults, walls and ridges.

    A predicted surface can jump across a line, and is continuous round the line's end. The path
    lengths are embedded in the same way as those of `water`, and `embed`, `ndim`, `stress` and
    `errors()` mean the same as there.

    Parameters
    ----------
    lines
        The lines, as a GeoDataFrame or GeoSeries in any CRS, or as Shapely geometry in the samples'
        CRS.
    bounds
        `(xmin, ymin, xmax, ymax)` in the samples' CRS: the area in which paths run. Targets outside
        it get NaN. By default it is the samples' bounding box, extended by half of its longer side,
        and then as far as is needed to pass round the lines.

    Examples
    --------
    >>> import geopandas as gpd, shapely, geoaccessor as ga
    >>> fault = ga.distance("barrier", lines=shapely.LineString([(0, -9), (0, 3)]), embed=False)
    >>> sites = gpd.GeoDataFrame(geometry=gpd.points_from_xy([-4, 4], [0, 0]))
    >>> round(float(sites.geostat.distances(fault)[0, 1]), 3)
    10.0
    """

    name = "barrier"
    _medium = "the ground"

    lines: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lines is None:
            raise ga.InvalidModelError(
                'The barrier distance needs lines, as in ga.distance("barrier", lines=faults).'
            )

    def describe(self) -> list[str]:
        count = int(self._mesh.parts.max()) + 1
        cut = [f"the lines cut the ground into {count:,} parts, with no covariance between them"]
        return super().describe() + (cut if count > 1 else [])

    @property
    def _depends_on_samples(self) -> bool:
        return self.bounds is None

    def _geometry_crs(self) -> pyproj.CRS | None:
        return getattr(self.lines, "crs", None)

    def _prepare(
        self, crs: pyproj.CRS | None, sites: ga.Sites | None
    ) -> tuple[State, Domain | None]:
        require_few_vertices(lines := read_lines(self.lines, crs), "lines")
        if self.bounds is None:
            survey, area = (_box_round(lines, sites, crs, m) for m in (_FINE_MARGIN, _MARGIN))
        else:
            survey = area = window_of(self.bounds, crs, lines)
        if not lines.intersects(area).any():
            ga.warn("No barrier lies near the samples. Check the CRS of lines.", ga.DataWarning)
        plane = Plane.around(frame := gpd.GeoSeries([area, survey], crs=lines.crs), crs)
        ground, survey = shapely.convex_hull(plane.shapes(frame))
        width = _THICKNESS * ground.length / 4
        if self.bounds is None:
            shapes = plane.shapes(lines[_in_the_way(lines.to_numpy(), area)])
            ground = _grown_round(ground, shapes)
        else:
            near = lines.intersection(area.buffer(area.length / 40))
            shapes = plane.shapes(near[~near.is_empty])
        walls = shapely.buffer(shapes, width, cap_style="square", join_style="mitre")
        polygons = shapely.get_parts(ground - shapely.union_all([*walls, shapely.Polygon()]))
        return self._meshed(polygons, plane, survey if self.bounds is None else None)

    def _snap_advice(self) -> str:
        return "Check their coordinates and the CRS, or widen bounds."


def _box_round(
    lines: gpd.GeoSeries, sites: ga.Sites | None, crs: pyproj.CRS | None, margin: float
) -> shapely.Polygon:
    """Return the sites' bounding box in the lines' CRS, grown by a fraction of its longer side.

    If there are no two different sites, the box also holds the lines.
    """
    xy = np.empty((0, 2)) if sites is None else in_crs_of(lines, sites.coordinates, crs)
    if not (len(xy) and np.ptp(xy, axis=0).any()):
        xy = np.vstack([xy, lines.total_bounds.reshape(2, 2)])
    margin *= np.ptp(xy, axis=0).max()
    return shapely.box(*(xy.min(axis=0) - margin), *(xy.max(axis=0) + margin))


def _in_the_way(lines: Array, area: shapely.Polygon) -> Array:
    """Return a mask of the lines that a shortest path within the area may meet.

    Such a path keeps to the convex hull of the area and of the lines that it passes round.
    """
    tree, is_met = shapely.STRtree(lines), np.zeros(len(lines), bool)
    while True:
        met = tree.query(_grown_round(area, lines[is_met]), "intersects")
        if is_met[met].all():
            return is_met
        is_met[met] = True


def _grown_round(area: shapely.Polygon, lines: Array) -> shapely.Polygon:
    """Return the convex hull of an area and some lines, with a margin to pass round the lines."""
    outline = shapely.geometrycollections([*lines, area.centroid]).convex_hull
    return (area | outline.buffer(area.length / 40, quad_segs=2)).convex_hull
