"""The polygons, lines and cells over which values are averaged, and placing nodes in them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Protocol, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
from shapely.affinity import translate

from geoaccessor.common.errors import DataWarning, some, warn
from geoaccessor.common.threads import slices, threaded
from geoaccessor.common.typing import Array, Rows
from geoaccessor.data.crs import full_turn, require_in_range, transform_coordinates
from geoaccessor.data.geometry import (
    in_crs,
    is_line,
    is_polygon,
    merge_polygons,
    parts_of,
    point_coordinates,
)
from geoaccessor.data.supports.spreading import along_lines, in_boxes, in_polygons, lattice_sides
from geoaccessor.data.supports.supports import Supports
from geoaccessor.data.supports.thinning import thinned

# The nodes of a polygon or line are chosen from a denser set of candidates, with this many for each
# node. More candidates give a more even choice, and take longer to sort.
_CANDIDATES_PER_NODE = 6
# A shape has at least this many candidates, however few nodes it needs.
_FEWEST_CANDIDATES = 144
# To average a raster over a box, the raster is read at no fewer places than this.
_FEWEST_IN_A_BOX = 16
# To average a raster over any shape, the raster is read at no more places than about this.
_MOST_CELLS = 16_384
# If a shape needs this many nodes, they are even enough without being chosen from more candidates.
_EVEN_FROM = 8_192
# Shapes are discretised a few at a time, with about this many nodes together.
_NODES_AT_ONCE = 8_192
_COLLECTION = shapely.GeometryType.GEOMETRYCOLLECTION


class Weighting(Protocol):
    """Weights that vary within shapes. If they are `is_discrete`, they lie at separate points."""

    @property
    def is_discrete(self) -> bool: ...

    def within(self, shapes: "Shapes", counts: Array) -> Supports[Array]:
        """Return weighted nodes in each shape: `counts` or more, or all that there are."""


class HasCells(Protocol):
    """A raster, of which only the size of the cells matters."""

    def cell_area(self, coordinates: Array, crs: pyproj.CRS | None) -> Array: ...


@dataclass(frozen=True, eq=False)
class Shapes:
    """Points, lines, polygons or boxes, with any weights within them.

    Attributes
    ----------
    middles, sides
        The middle and the side lengths of each shape's bounding box, in two or three dimensions. A
        point has sides of 0, and a missing shape has NaN as its middle.
    geometry
        The Shapely geometry of each line or polygon, and None for a shape that fills its box.
    """

    middles: Array
    sides: Array
    geometry: Array
    crs: pyproj.CRS | None
    weighting: Weighting | None = None

    @classmethod
    def of_cells(cls, middles: Array, sides: Array, crs: pyproj.CRS | None) -> Self:
        return cls(middles, sides, np.full(len(middles), None), crs)

    @classmethod
    def of(cls, series: gpd.GeoSeries) -> Self:
        """Read points, lines and polygons. Invalid polygons are repaired."""
        geometry = shapely.force_2d(np.asarray(series.array))
        # An overlay can leave collections, and parts of no length. Of such a shape, keep only the
        # parts that have its highest dimension and a positive length.
        dimensions, parts = shapely.get_dimensions(geometry), shapely.get_num_geometries(geometry)
        is_mixed = (shapely.get_type_id(geometry) == _COLLECTION) | (
            (dimensions == 1) & (parts > 1)
        )
        for row in np.flatnonzero(is_mixed & (dimensions > 0)):
            geometry[row] = parts_of(geometry[row], dimensions[row])
        series = gpd.GeoSeries(geometry.copy(), series.index, crs=series.crs)
        polygonal = is_polygon(series)
        extended = polygonal | is_line(series)
        point_coordinates(series[~extended])  # This refuses any other kind of geometry.
        for row in np.flatnonzero(polygonal & ~shapely.is_valid(geometry)):
            geometry[row] = merge_polygons(geometry[row], f"Row {series.index[row]!r}").iloc[0]
        low, high = np.hsplit(shapely.bounds(geometry).reshape(-1, 4), 2)
        require_in_range((low + high) / 2, series.crs, series.index)
        sides = np.nan_to_num(high - low)
        is_box = polygonal & (shapely.area(geometry) >= (1 - 1e-9) * sides.prod(axis=1))
        geometry[is_box | ~sides.any(axis=1)] = None
        return cls((low + high) / 2, sides, geometry, series.crs)

    def __len__(self) -> int:
        return len(self.middles)

    def __getitem__(self, rows: Rows) -> Self:
        parts = {name: getattr(self, name)[rows] for name in ("middles", "sides", "geometry")}
        return replace(self, **parts)

    @property
    def are_boxes(self) -> Array:
        """Whether each shape fills its bounding box, as a cell or a point does."""
        return shapely.is_missing(self.geometry)

    @property
    def dimensions(self) -> Array:
        """0 for each point, 1 for each line, 2 for each area and 3 for each volume."""
        of_geometry = shapely.get_dimensions(self.geometry)
        return np.where(of_geometry < 0, (self.sides > 0).sum(axis=1), of_geometry)

    @property
    def bounds(self) -> Array:
        """The west, south, east and north of each shape."""
        middles, halves = self.middles[:, :2], self.sides[:, :2] / 2
        return np.hstack([middles - halves, middles + halves])

    def as_geometry(self) -> Array:
        """Return each shape as Shapely geometry, in two dimensions."""
        geometry, is_box = self.geometry.copy(), self.are_boxes
        geometry[is_box] = shapely.box(*self.bounds[is_box].T)
        return geometry

    def distinct(self) -> tuple[Self, Array]:
        """Return the distinct shapes, and for every shape its position among them."""
        numbers: dict[bytes | None, int] = {}
        codes = [numbers.setdefault(wkb, len(numbers)) for wkb in shapely.to_wkb(self.geometry)]
        table = np.column_stack([np.nan_to_num(self.middles, nan=np.inf), self.sides, codes])
        _, first, inverse = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return self[first], inverse.ravel()

    def weighted(self, weighting: Weighting | None, labels: pd.Index) -> Self:
        """Return the shapes with a weighting, and warn of any that contain no positive weight.

        The warning names such shapes by their `labels`.
        """
        rows = np.flatnonzero(self.dimensions > 0)
        if weighting is None or not len(rows):
            return self
        distinct, shape = self[rows].distinct()
        lacks = weighting.within(distinct, np.full(len(distinct), _FEWEST_CANDIDATES)).counts == 0
        if lacks.any():
            warn(
                f"weights= has no positive weight in rows {some(labels[rows[lacks[shape]]])}, so "
                "their averages are not weighted. Check the extent and the CRS of the weights.",
                DataWarning,
            )
        return replace(self, weighting=weighting)

    def clipped(self, areas: Iterable[gpd.GeoSeries]) -> Self:
        """Cut each polygon or line to its part in the areas. One outside them is left whole."""
        dimensions = self.dimensions
        if not (areas := list(areas)) or not len(rows := np.flatnonzero(dimensions)):
            return self
        geometry = self.as_geometry()
        geometry[dimensions == 0] = shapely.points(self.middles[dimensions == 0])
        for area in areas:
            # This is a private copy, because GEOS builds a prepared index without a lock.
            outline = translate(in_crs(area, self.crs).iloc[0])
            if self.crs is not None and self.crs.is_geographic:
                turns = full_turn(self.crs) * np.array([-1, 0, 1])
                outline = shapely.union_all([translate(outline, turn) for turn in turns])
            shapely.prepare(outline)
            for row in rows[~shapely.contains(outline, geometry[rows])]:
                # Cropping the outline first makes the intersection with a long coast much quicker.
                box = geometry[row].bounds + self.sides[row].max() * np.array([-1, -1, 1, 1]) / 100
                near = shapely.make_valid(shapely.clip_by_rect(outline, *box))
                part = parts_of(shapely.intersection(geometry[row], near), dimensions[row])
                geometry[row] = geometry[row] if part.is_empty else part
        return replace(self.of(gpd.GeoSeries(geometry, crs=self.crs)), weighting=self.weighting)

    def measures(self, crs: pyproj.CRS | None) -> Array:
        """Return each line's length or polygon's area in `crs`, or in metres if geographic."""
        measures, rows = np.zeros(len(self)), np.flatnonzero(self.dimensions)
        geometry, is_linear = self[rows].as_geometry(), self.dimensions[rows] == 1
        source, crs = self.crs, crs or self.crs
        if source is not None and crs is not None and (crs != source or crs.is_geographic):
            geometry = shapely.segmentize(geometry, self.sides[rows].max(axis=1) / 64)
            if crs.is_geographic:
                measures[rows] = _on_the_globe(gpd.GeoSeries(geometry, crs=source), is_linear)
                return measures
            geometry = shapely.transform(
                geometry, lambda xy: transform_coordinates(xy, source, crs)
            )
        measures[rows] = np.where(is_linear, shapely.length(geometry), shapely.area(geometry))
        return measures

    def cells_of(self, rasters: Iterable[HasCells]) -> Array:
        """Return about how many cells of the finest of some rasters each shape covers."""
        counts, is_box = np.zeros(len(self)), self.are_boxes
        for raster in rasters:
            cell = raster.cell_area(self.middles[:, :2], self.crs)
            areas = np.where(is_box, self.sides[:, :2].prod(axis=1), shapely.area(self.geometry))
            # A line, or a very thin polygon, meets about one cell for each width of a cell.
            lengths = np.nan_to_num(shapely.length(self.geometry)) / self.dimensions.clip(1)
            counts = np.fmax(counts, np.fmax(areas / cell, lengths / np.sqrt(cell)))
        return np.round(counts.clip(0, 2**40)).astype(int)

    def supports(self, counts: Array | int, staggered: bool = False) -> Supports[Array]:
        """Return the average over each shape, with about `counts` nodes that all lie in it.

        A point has one node. A shape that contains no positive weight is averaged without weights.
        `staggered` gives a different and somewhat smaller set of nodes. The difference between the
        averages over the two sets estimates their error.
        """
        counts = np.broadcast_to(counts, len(self))
        is_plain = self.are_boxes & (self.weighting is None)
        plain = np.flatnonzero(is_plain | (self.dimensions == 0))
        parts = [(plain, self[plain].spread(counts[plain], staggered))]
        if staggered:
            counts = np.ceil(0.6 * counts).astype(int)
        others = np.setdiff1d(np.arange(len(self)), plain)
        chunks = [
            others[part] for part in slices(len(others), _NODES_AT_ONCE // counts.max(initial=1))
        ]
        parts += zip(
            chunks, threaded(lambda rows: self[rows]._chosen(counts[rows]), chunks), strict=True
        )
        return Supports.merge(parts)

    def spread(self, counts: Array, staggered: bool = False) -> Supports[Array]:
        """Return about `counts` evenly spread nodes in each shape, ignoring any weights."""
        dimensions, is_box = self.dimensions, self.are_boxes
        rows = np.flatnonzero(dimensions == 0)
        parts = [(rows, Supports.of_points(self.middles[rows]))]
        if len(rows := np.flatnonzero(is_box & (dimensions > 0))):
            along = lattice_sides(self.sides[rows] * self._scales[rows], counts[rows])
            along += staggered * np.where(along > 2, -1, 1)
            parts.append(
                (rows, self._by_area(in_boxes(self.middles[rows], self.sides[rows], along)))
            )
        if len(rows := np.flatnonzero(~is_box & (dimensions == 1))):
            parts.append((rows, along_lines(self.geometry[rows], counts[rows], self.crs)))
        if len(rows := np.flatnonzero(~is_box & (dimensions == 2))):
            parts.append((rows, self._by_area(in_polygons(self.geometry[rows], counts[rows]))))
        return Supports.merge(parts)

    def dense(self, counts: Array) -> Supports[Array]:
        """Return `counts` or more weighted nodes in each shape.

        With weights at points, the nodes are all the points in the shape, however few they are.
        """
        if self.weighting is None:
            return self.spread(counts)
        rows = np.flatnonzero(self.dimensions)
        weighted = self.weighting.within(self[rows], counts[rows])
        rows, weighted = rows[weighted.counts > 0], weighted[weighted.counts > 0]
        others = np.setdiff1d(np.arange(len(self)), rows)
        return Supports.merge([(rows, weighted), (others, self[others].spread(counts[others]))])

    def over_cells(self, rasters: Iterable[HasCells]) -> Supports[Array]:
        """Return enough nodes in each shape to average the values of some rasters over it."""
        cells = self.cells_of(rasters).clip(1, _MOST_CELLS)
        # A box gets a square number of nodes for each cell, so that all cells are sampled equally.
        in_box = cells * np.ceil(np.sqrt(_FEWEST_IN_A_BOX / cells)).astype(int) ** 2
        in_other = (_CANDIDATES_PER_NODE * cells).clip(_FEWEST_CANDIDATES, _MOST_CELLS)
        return self.dense(np.where(self.are_boxes, in_box, in_other))

    def _chosen(self, counts: Array) -> Supports[Array]:
        """Return `counts` nodes for each shape, chosen from a denser set of candidates."""
        candidates = np.maximum(_CANDIDATES_PER_NODE * counts, _FEWEST_CANDIDATES)
        dense = self.dense(np.where(counts < _EVEN_FROM, candidates, counts))
        is_dense = dense.counts > counts
        many, few = np.flatnonzero(is_dense), np.flatnonzero(~is_dense)
        if not len(many):
            return dense
        chosen = thinned(dense[many], counts[many], self._scales[many])
        return Supports.merge([(few, dense[few]), (many, chosen)])

    @property
    def _scales(self) -> Array:
        """The true length of a unit along each axis at each shape, up to a common factor."""
        scales = np.ones(self.sides.shape)
        scales[:, 0] = self._parallels(self.middles[:, 1])
        return scales

    def _by_area(self, supports: Supports[Array]) -> Supports[Array]:
        """Weight nodes that are evenly spread in the coordinates by the true area round each."""
        if self.crs is None or not self.crs.is_geographic:
            return supports
        return supports.reweighted(self._parallels(supports.nodes[:, 1]))

    def _parallels(self, y: Array) -> Array:
        """Return the length of a unit of x at each y, relative to a unit of y."""
        if self.crs is None or not self.crs.is_geographic:
            return np.ones(len(y))
        return np.cos(2 * np.pi / full_turn(self.crs) * y).clip(1e-6)


def _on_the_globe(shapes: gpd.GeoSeries, is_linear: Array) -> Array:
    """Return the lengths of lines and the areas of polygons on the ellipsoid, in metres.

    The shapes must already have closely spaced vertices, because their edges are not subdivided.
    """
    globe, measures = pyproj.Geod(ellps="WGS84"), np.empty(len(shapes))
    measures[is_linear] = [*map(globe.geometry_length, shapes[is_linear].to_crs(4326))]
    polygons = shapes[~is_linear]
    if shapes.crs.is_geographic:
        measures[~is_linear] = polygons.to_crs("+proj=cea +datum=WGS84 +over").area
    else:  # Its longitudes could jump at 180°, which does not trouble a geodesic polygon.
        oriented = shapely.orient_polygons(polygons.array)
        moved = gpd.GeoSeries(oriented, crs=shapes.crs).to_crs(4326)
        measures[~is_linear] = [abs(globe.geometry_area_perimeter(shape)[0]) for shape in moved]
    return measures
