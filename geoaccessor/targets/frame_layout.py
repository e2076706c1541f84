"""Targets that are the rows of a GeoDataFrame: points, and polygons or lines to average over."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from geoaccessor.common.errors import (
    DataError,
    GeostatError,
    PredictionWarning,
    counted,
    some,
    warn,
)
from geoaccessor.common.memory import require_memory
from geoaccessor.common.progress import progress
from geoaccessor.common.threads import slices
from geoaccessor.common.typing import Array
from geoaccessor.data.columns import find_column, has_column
from geoaccessor.data.geometry import is_line, is_polygon, point_coordinates, with_heights
from geoaccessor.data.supports.shapes import Shapes
from geoaccessor.data.times import as_coordinate
from geoaccessor.targets.blocks import Average, Blocks
from geoaccessor.targets.reader import Evaluate, Outputs, TargetReader, requested_times
from geoaccessor.targets.writing import require_free_names, with_legal_keys

# The average over a polygon or line starts with this many nodes, and gets more if it needs them.
_FIRST_NODES = 100
# Targets are evaluated in chunks of this many. Larger chunks have less overhead but need more
# memory.
_ROWS_AT_ONCE = 65_536


@dataclass(frozen=True, eq=False)
class FrameLayout:
    """The layout of targets that are the rows of a GeoDataFrame.

    `table` holds the covariates, replicate and time of each target, and `geometry` its shape.
    """

    geometry: gpd.GeoSeries
    table: pd.DataFrame
    reader: TargetReader

    @classmethod
    def of(cls, frame: gpd.GeoDataFrame, reader: TargetReader, times: ArrayLike | None) -> Self:
        """Make the layout for a frame of targets.

        The rows are repeated for each of `times`. They are also repeated for each replicate, if a
        covariate varies by replicate and the frame has no column of replicates.
        """
        selection = reader.samples.selection
        if not selection.use_z:
            frame = with_heights(frame, reader.columns)
        columns = [*frame.columns.drop(frame.geometry.name)]
        reader.require_columns([*columns, *frame.index.names], columns)
        names = [*reader.columns, selection.by, selection.time]
        present = [name for name in names if name is not None and has_column(frame, name)]
        table = pd.DataFrame({n: find_column(frame, n).array for n in present}, index=frame.index)
        geometry = frame.geometry
        if times is not None:
            labels = requested_times(times, reader.samples)
            rows = np.tile(np.arange(len(frame)), len(labels))
            table, geometry = table.iloc[rows].copy(), geometry.iloc[rows]
            table[selection.time] = np.repeat(labels, len(frame))
        elif selection.time is not None and selection.time not in present:
            raise DataError(
                f"A space-time model needs times to predict at. Give the targets a column "
                f"{selection.time!r}, or in predict and simulate pass times=."
            )
        if reader.varies_by_replicate and selection.by not in present:
            assert reader.samples.replicate_labels is not None
            replicates, size = reader.samples.replicate_labels, len(table)
            rows = np.tile(np.arange(size), len(replicates))
            table, geometry = table.iloc[rows].copy(), geometry.iloc[rows]
            table[selection.by] = replicates.repeat(size)
        return cls(geometry, table, reader)

    @property
    def replicate_labels(self) -> pd.Index | None:
        """The replicates over which the result is repeated, or None if each row names its own."""
        samples = self.reader.samples
        return None if samples.selection.by in self.table else samples.replicate_labels

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one layer of the result: the replicates, and then the rows."""
        return 1 if (labels := self.replicate_labels) is None else len(labels), len(self.table)

    def compute(self, evaluate: Evaluate, outputs: Outputs) -> Array:
        """Evaluate all the targets, and return an array of shape (layers, replicates, rows).

        Points are evaluated in chunks, and polygons and lines are averaged. A row that is masked
        out gets NaN.
        """
        size, at_once, shape = len(self.table), outputs.joint, (outputs.layers, *self.shape)
        require_memory(
            16.0 * math.prod(shape), f"A result of {math.prod(shape):,} values", "Ask for fewer."
        )
        result = np.full(shape, np.nan)
        averaged, can_average = (
            is_polygon(self.geometry) | is_line(self.geometry),
            isinstance(evaluate, Average),
        )
        if averaged.any() and (not can_average or self.reader.samples.selection.use_z):
            job = "A model with use_z" if can_average else "Simulation" if at_once else "A gradient"
            raise GeostatError(
                f"{job} takes no polygons or lines as targets. Give points or a grid."
            )
        coordinates = point_coordinates(
            self.geometry[~averaged], self.reader.samples.selection.use_z
        )
        shown = self.reader.shows(coordinates)
        rows, coordinates = np.flatnonzero(~averaged)[shown], coordinates[shown]
        if len(rows) > _ROWS_AT_ONCE and not at_once:
            # Sort by y, because nearby targets share much of their work if they are in one chunk.
            order = np.argsort(coordinates[:, 1], kind="stable")
            rows, coordinates = rows[order], coordinates[order]
        for part in progress(slices(len(rows), size if at_once else _ROWS_AT_ONCE), "Predicting"):
            table = self.table.iloc[rows[part]]
            result[..., rows[part]] = evaluate(self.reader.points(coordinates[part], table))
        shown_rows = np.zeros(size, dtype=bool)
        shown_rows[rows] = True
        if len(rows := np.flatnonzero(averaged)):
            assert isinstance(evaluate, Average)
            series = self.geometry.iloc[rows].set_crs(self.reader.crs, allow_override=True)
            shapes = Shapes.of(series).clipped(self.reader.areas)
            blocks = Blocks.of(shapes, self.table.iloc[rows], self.reader, _FIRST_NODES).confined()
            result[..., rows], shown_rows[rows] = evaluate.average(blocks)
        if not outputs.has_gaps:
            self._warn_of_gaps(shown_rows & np.isnan(result).all(axis=(0, 1)))
        return result

    def to_table(self, values: Array, outputs: Outputs) -> gpd.GeoDataFrame:
        """Return the result of `compute` as a GeoDataFrame with the index of the targets.

        The rows are repeated for each replicate or time that was asked for.
        """
        selection, labels = self.reader.samples.selection, self.replicate_labels
        rows = np.tile(np.arange(len(self.table)), values.shape[1])
        columns: dict[Hashable, Any] = {}
        if labels is not None:
            columns[selection.by] = labels.repeat(len(self.table))
        for key in (selection.by, selection.time):
            if key in self.table and key not in self.table.index.names:
                columns[key] = self.table[key].array.take(rows)
        columns |= dict(zip(outputs.variables, values.reshape(len(values), -1), strict=True))
        columns[name := self.geometry.name or "geometry"] = self.geometry.array.take(rows)
        result = gpd.GeoDataFrame(columns, index=self.table.index[rows], geometry=name)
        result.attrs = dict(outputs.attrs)
        return result if result.crs else result.set_crs(self.reader.crs)

    def to_dataset(self, values: Array, outputs: Outputs) -> xr.Dataset:
        """Return the result of `compute` as a Dataset along a dimension `site`."""
        selection, labels = self.reader.samples.selection, self.replicate_labels
        require_free_names(selection.keys, ("x", "y", "site"))
        x, y = point_coordinates(self.geometry).T
        coords: dict[Hashable, Any] = {"x": ("site", x), "y": ("site", y)}
        coords["site"] = self.table.index.to_flat_index().rename("site")
        for key in (selection.by, selection.time):
            if key in self.table:
                coords[key] = ("site", self.table[key].to_numpy())
        dims: tuple[Hashable, ...] = ("site",)
        if labels is not None:
            coords[selection.by] = as_coordinate(labels).rename(selection.by)
            dims = (selection.by, "site")
        result = outputs.dataset(values if labels is not None else values[:, 0], dims, coords)
        return with_legal_keys(result, selection.keys)

    def _warn_of_gaps(self, empty: Array) -> None:
        """Warn of the targets whose result is `empty` although none of their columns is missing."""
        if (empty := empty & self.table.notna().all(axis=1).to_numpy()).any():
            warn(
                f"The result is NaN at {counted(empty.sum(), 'target')} (rows "
                f"{some(self.table.index[empty])}): they lie outside the distance's domain or a "
                "covariate's raster, or the trend is undefined there.",
                PredictionWarning,
            )
