"""The supports of samples that are averages over areas or along lines."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import geopandas as gpd
import numpy as np
import scipy

from geoaccessor.common.typing import Array, Rows
from geoaccessor.data.geometry import covers
from geoaccessor.data.sites import Sites
from geoaccessor.data.supports.shapes import Shapes
from geoaccessor.data.supports.supports import Supports

# A fit starts with about this many nodes in all, and later gives more to the shapes that need them.
_FIRST_NODES = 1_500
# At the start, a shape of typical size gets at most the square of this number of nodes.
_LARGEST_SIDE = 5
# At the start, the largest shapes get at most this many times the nodes of a typical one.
_LARGEST_FACTOR = 9
# The centre and the spreads in a shape's `outlines` are computed from this many nodes.
_OUTLINE_NODES = 16


@dataclass(frozen=True, eq=False, kw_only=True)
class SampleSupports:
    """The area or line over which each row of the samples is averaged.

    Attributes
    ----------
    of_field
        The nodes over which the field is averaged. Every covariance of the row uses these.
    of_trend
        The nodes over which the trend is averaged, if a covariate comes from a raster and so needs
        more of them. Otherwise it is None, and the trend is averaged over the field's nodes.
    outlines
        Nine numbers that identify each shape: its bounds, its centre, and its standard deviations
        in three directions.
    dimensions
        2 for an area and 1 for a line. It is 0 if the nodes are the whole support, as for a point.
    offsets
        A constant that is added to each row's weighted sum of the field. It is 0 unless the row is
        the average of a nonlinear function of the field, such as a rate. That average differs from
        the function of the field's average, and the offset accounts for the difference.
    shapes
        The shapes themselves, which a fit needs to add nodes. They are not saved with a model.
    """

    of_field: Supports[Sites]
    of_trend: Supports[Sites] | None
    outlines: Array
    dimensions: Array
    offsets: Array
    shapes: Shapes | None = None

    @classmethod
    def of(cls, shapes: Shapes, sites: Sites, of_trend: Supports[Sites] | None) -> Self:
        """Return the supports of the rows at `sites`, with one node each. `started` adds more."""
        distinct, shape = shapes.distinct()
        outlines = outlines_of(distinct)
        return cls(
            of_field=Supports.of_points(sites),
            of_trend=of_trend,
            outlines=outlines[shape],
            dimensions=shapes.dimensions,
            offsets=np.zeros(len(sites)),
            shapes=shapes,
        )

    def __getitem__(self, rows: Rows) -> Self:
        parts = {name: part[rows] for name, part in vars(self).items() if part is not None}
        return replace(self, **parts)

    @property
    def for_trend(self) -> Supports[Sites]:
        return self.of_field if self.of_trend is None else self.of_trend

    def with_nodes(self, counts: Array, sites: Sites) -> Self:
        """Return the supports with about `counts` nodes for the field in each of the rows `sites`.

        Rows of the same shape get the same nodes, so that they can share their covariances. A shape
        whose rows all ask for 0 keeps the nodes that it has.
        """
        assert self.shapes is not None
        distinct, shape = self.shapes.distinct()
        np.maximum.at(wanted := np.zeros(len(distinct), dtype=int), shape, counts)
        renewed, kept = np.flatnonzero(wanted), np.flatnonzero(wanted == 0)
        current = self.of_field[np.unique(shape, return_index=True)[1][kept]]
        parts = [(kept, current.at(current.nodes.coordinates))]
        coordinates = Supports.merge(
            [*parts, (renewed, distinct[renewed].supports(wanted[renewed]))]
        )[shape]
        columns: Mapping[Hashable, Array] = {}
        if self.of_trend is not None:
            columns = self.of_trend.nodes[nearest_nodes(coordinates, self.of_trend)].columns
        weighting = self.shapes.weighting
        is_whole = bool(weighting and weighting.is_discrete) & (coordinates.counts < wanted[shape])
        dimensions = np.where(
            is_whole, 0, np.where(wanted[shape], self.shapes.dimensions, self.dimensions)
        )
        of_field = with_columns(coordinates, sites, columns)
        return replace(self, of_field=of_field, dimensions=dimensions)

    def started(self, domains: Sequence[gpd.GeoSeries], sites: Sites, least_side: int) -> Self:
        """Cut the shapes to the domains, and give them the nodes that a fit starts with.

        A shape of typical size gets at least `least_side ** 2` nodes, and larger shapes get more.
        """
        assert self.shapes is not None
        (distinct, shape), of_trend = self.shapes.distinct(), self.of_trend
        for area in domains:
            if of_trend is not None:
                inside = covers(area, of_trend.nodes.coordinates, sites.crs)
                has_none = of_trend.sum(inside * 1.0) == 0
                of_trend = of_trend.only(inside | has_none[of_trend.owner])
        sizes = np.square(self.outlines[:, 6:8]).sum(axis=1)
        typical = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
        side = np.clip(np.sqrt(_FIRST_NODES / len(distinct)), least_side, _LARGEST_SIDE) // 1
        sides = side * np.sqrt((sizes / typical).clip(1, _LARGEST_FACTOR))
        clipped = replace(self, shapes=distinct.clipped(domains)[shape], of_trend=of_trend)
        return clipped.with_nodes(sides.astype(int) ** 2, sites)

    @property
    def typical_area(self) -> float:
        """The median area of the rows' bounding boxes. For a geographic CRS it is in m²."""
        low, high = np.hsplit(self.outlines[:: len(self.outlines) // 101 + 1, :4], 2)
        boxes = Shapes.of_cells((low + high) / 2, high - low, self.of_field.nodes.crs)
        return float(np.median(boxes.measures(None)))

    def rows_like(self, shapes: Shapes) -> Array:
        """Return, for each of `shapes`, a row of the samples with the same shape, or else -1."""
        rows, tolerance = np.full(len(shapes), -1), 1e-6 * shapes.sides.max(axis=1)
        gaps, _ = scipy.spatial.KDTree(self.outlines[:, :4]).query(shapes.bounds)
        if len(near := np.flatnonzero(gaps <= tolerance)):
            outlines = outlines_of(shapes[near])
            gaps, nearest = scipy.spatial.KDTree(self.outlines).query(outlines)
            rows[near] = np.where(gaps <= tolerance[near], nearest, -1)
        return rows


def outlines_of(shapes: Shapes) -> Array:
    """Return the `SampleSupports.outlines` of some shapes."""
    dense = shapes.dense(np.full(len(shapes), _OUTLINE_NODES))
    centres = dense.sum(dense.nodes)
    x, y = (dense.nodes - centres[dense.owner]).T
    spreads = np.sqrt(dense.sum(np.square(np.column_stack([x, y, x + y]))))
    return np.hstack([shapes.bounds, centres, spreads])


def central_points(shapes: Shapes) -> Array:
    """Return a point in each shape near its centre, or NaN for a missing shape."""
    centres, is_box = shapes.middles.copy(), shapes.are_boxes
    if not is_box.all():
        distinct, shape = replace(shapes[~is_box], weighting=None).distinct()
        centres[~is_box] = distinct.supports(1).nodes[shape]
    return centres


def with_columns(
    supports: Supports[Array], sites: Sites, columns: Mapping[Hashable, Array]
) -> Supports[Sites]:
    """Return the supports with their nodes as `Sites`.

    Each node takes the time and the columns of its row of `sites`. `columns` holds values by node,
    which replace those of the rows.
    """
    nodes = sites[supports.owner]
    return supports.at(
        replace(nodes, coordinates=supports.nodes, columns={**nodes.columns, **columns})
    )


def nearest_nodes(supports: Supports[Array], others: Supports[Sites]) -> Array:
    """Return, for each node of `supports`, the nearest node of the same row of `others`."""
    a, b = supports.nodes, others.nodes.coordinates
    # A third coordinate separates the rows widely, so that one tree never matches across rows.
    apart = 4 * max(np.ptp(a, axis=0).max(), np.ptp(b, axis=0).max(), 1e-300)
    tree = scipy.spatial.KDTree(np.column_stack([b, apart * others.owner]))
    return tree.query(np.column_stack([a, apart * supports.owner]))[1]
