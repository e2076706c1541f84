"""Targets that are the rows of a GeoDataFrame: points, and polygons to average over."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from numpy.typing import ArrayLike

from geoaccessor.common.errors import DataError, GeostatError, counted, some, warn
from geoaccessor.common.progress import progress
from geoaccessor.common.threads import slices
from geoaccessor.common.typing import Array
from geoaccessor.data.columns import find_column, has_column
from geoaccessor.data.geometry import is_polygon, merge_polygons, point_coordinates
from geoaccessor.data.times import as_coordinate
from geoaccessor.targets.reader import Evaluate, Outputs, TargetReader, requested_times

# More points give a truer average, and their pairs cost the square.
POINTS_PER_POLYGON = 400
# More targets at a time cost less overhead and more memory.
_ROWS_AT_ONCE = 65_536
_POLYGONS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class FrameLayout:
    geometry: gpd.GeoSeries
    table: pd.DataFrame
    reader: TargetReader

    @classmethod
    def of(cls, frame: gpd.GeoDataFrame, reader: TargetReader, times: ArrayLike | None) -> Self:
        selection = reader.samples.selection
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
                f"{selection.time!r}, or pass times=."
            )
        return cls(geometry, table, reader)

    @property
    def replicate_labels(self) -> pd.Index | None:
        """The replicates by which the result grows; None where each row names its own."""
        samples = self.reader.samples
        return None if samples.selection.by in self.table else samples.replicate_labels

    def compute(self, evaluate: Evaluate, outputs: Outputs) -> Array:
        """An array of shape (outputs, replicates, rows)."""
        labels, size, at_once = self.replicate_labels, len(self.table), outputs.joint
        result = np.full((outputs.layers, 1 if labels is None else len(labels), size), np.nan)
        polygonal = is_polygon(self.geometry)
        if polygonal.any() and (at_once or self.reader.samples.selection.use_z):
            job = "Simulation" if at_once else "A model with use_z"
            raise GeostatError(f"{job} takes no polygons as targets. Give points or a grid.")
        coordinates = point_coordinates(
            self.geometry[~polygonal], self.reader.samples.selection.use_z
        )
        shown = self.reader.shows(coordinates)
        rows, coordinates = np.flatnonzero(~polygonal)[shown], coordinates[shown]
        for part in progress(slices(len(rows), size if at_once else _ROWS_AT_ONCE), "Predicting"):
            table = self.table.iloc[rows[part]]
            result[..., rows[part]], _ = self.reader.evaluate(evaluate, coordinates[part], table)
        asked = np.zeros(size, dtype=bool)
        asked[rows] = True
        rows = np.flatnonzero(polygonal)
        for part in progress(slices(len(rows), _POLYGONS_AT_ONCE), "Averaging"):
            nodes = [_fill(shape) for shape in self.geometry.iloc[rows[part]]]
            owner = np.repeat(np.arange(len(nodes)), [len(points) for points in nodes])
            shown = self.reader.shows(inside := np.concatenate(nodes))
            table = self.table.iloc[rows[part]]
            values, found = self.reader.evaluate(evaluate, inside[shown], table, owner[shown])
            result[..., rows[part][found]], asked[rows[part][found]] = values, True
        self._warn_of_gaps(asked & np.isnan(result).all(axis=(0, 1)))
        return result

    def to_table(self, values: Array, outputs: Outputs) -> gpd.GeoDataFrame:
        """The same index as the targets; rows repeat for each replicate or time asked for."""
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
        """The results along a dimension `site`."""
        selection, labels = self.reader.samples.selection, self.replicate_labels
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
        return outputs.dataset(values if labels is not None else values[:, 0], dims, coords)

    def _warn_of_gaps(self, empty: Array) -> None:
        if (empty := empty & self.table.notna().all(axis=1).to_numpy()).any():
            warn(
                f"The result is NaN at {counted(empty.sum(), 'target')} (rows "
                f"{some(self.table.index[empty])}): they lie outside the distance's domain or a "
                "covariate's raster, or the trend is undefined there."
            )


def _fill(polygon: shapely.Geometry) -> Array:
    """An even lattice of points inside a polygon."""
    if not polygon.is_valid:
        polygon = merge_polygons(polygon, "A target").iloc[0]
    west, south, east, north = polygon.bounds
    sides = np.array([east - west, north - south])
    step = max(np.sqrt(polygon.area / POINTS_PER_POLYGON), np.sqrt(sides.prod() / 1e6))
    counts = np.clip(np.round(sides / step), 1, 1e5).astype(int)
    axes = [(np.arange(n) + 0.5) * side / n for n, side in zip(counts, sides, strict=True)]
    lattice = np.stack(np.meshgrid(west + axes[0], south + axes[1]), axis=-1).reshape(-1, 2)
    inside = lattice[shapely.intersects_xy(polygon, *lattice.T)]
    inside = inside[:: max(len(inside) // (2 * POINTS_PER_POLYGON), 1)]
    return inside if len(inside) else shapely.get_coordinates(polygon.representative_point())
