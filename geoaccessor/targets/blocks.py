"""Targets that are averages: polygons, lines, or the cells of a grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Protocol, Self, runtime_checkable

import numpy as np
import pandas as pd
import shapely

from geoaccessor.common.typing import Array
from geoaccessor.data.geometry import covers
from geoaccessor.data.sites import Sites
from geoaccessor.data.supports.sampled import SampleSupports
from geoaccessor.data.supports.shapes import Shapes
from geoaccessor.data.supports.supports import Supports
from geoaccessor.targets.reader import TargetReader, Targets


@dataclass(frozen=True, eq=False)
class Blocks:
    """Shapes to average over, with a row of `table` for each.

    Attributes
    ----------
    twins
        For each shape, the row of a sample that is an average over the same shape, or else -1. A
        block with such a twin uses the twin's nodes.
    first_count
        The number of nodes to try first.
    """

    shapes: Shapes
    twins: Array
    table: pd.DataFrame
    reader: TargetReader
    first_count: int

    @classmethod
    def of(
        cls, shapes: Shapes, table: pd.DataFrame, reader: TargetReader, first_count: int
    ) -> Self:
        shapes, supports = shapes.weighted(reader.weighting, table.index), reader.samples.supports
        twins = np.full(len(shapes), -1) if supports is None else supports.rows_like(shapes)
        return cls(shapes, twins, table, reader, first_count)

    def __len__(self) -> int:
        return len(self.shapes)

    def __getitem__(self, rows: Array) -> Self:
        shapes, twins, table = self.shapes[rows], self.twins[rows], self.table.iloc[rows]
        return replace(self, shapes=shapes, twins=twins, table=table)

    def confined(self) -> Self:
        """Cut the shapes to their parts in the distances' domains."""
        return replace(self, shapes=self.shapes.clipped(self.reader.domains))

    def are_outside(self) -> Array:
        """Return a mask of the polygons that lie outside the domains. Call `confined` first."""
        is_outside, rows = np.zeros(len(self.shapes), bool), self.shapes.dimensions == 2
        for area in self.reader.domains:
            inner = shapely.get_coordinates(
                shapely.point_on_surface(self.shapes[rows].as_geometry())
            )
            is_outside[rows] |= ~covers(area, inner, self.shapes.crs)
        return is_outside

    def of_field(self, counts: Array, staggered: bool = False) -> Supports[Array]:
        """Return about `counts` nodes for each block, or those of its twin."""
        is_single = self.twins < 0
        nodes = self.shapes[is_single].supports(counts[is_single], staggered)
        return self._with_twins(nodes, attrgetter("of_field"))

    def of_trend(self) -> Supports[Array]:
        """Return enough nodes to average the covariates' rasters, or those of each block's twin."""
        nodes = self.shapes[self.twins < 0].over_cells(self.reader.layers.values())
        return self._with_twins(nodes, attrgetter("for_trend"))

    def _with_twins(
        self, nodes: Supports[Array], of_samples: Callable[[SampleSupports], Supports[Sites]]
    ) -> Supports[Array]:
        """Join the `nodes` of the blocks that have no twin with the samples' nodes for the rest."""
        if (supports := self.reader.samples.supports) is None:
            return nodes
        single, twinned = np.flatnonzero(self.twins < 0), np.flatnonzero(self.twins >= 0)
        of_twins = of_samples(supports)[self.twins[twinned]]
        return Supports.merge([(single, nodes), (twinned, of_twins.at(of_twins.nodes.coordinates))])

    def read(self, supports: Supports[Array]) -> tuple[Supports[Targets], Array]:
        """Return the nodes that are not masked out, as targets, and their share of each block."""
        is_shown = self.reader.shows(supports.nodes)
        shown = supports.only(is_shown)
        targets = self.reader.points(shown.nodes, self.table, shown.owner)
        return shown.at(targets), supports.sum(is_shown * 1.0)


@runtime_checkable
class Average(Protocol):
    """A predictor that can also average over blocks."""

    def average(self, blocks: Blocks) -> tuple[Array, Array]:
        """Return the averages, as `(layers, replicates, blocks)`, and which blocks are shown."""
