"""Turning a table of places, from a frame or a raster, into checked and complete samples."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj

from geoaccessor.common.errors import DataError, DataWarning, GeostatError, counted, some, warn
from geoaccessor.common.typing import Array, Rows
from geoaccessor.data.columns import (
    find_column,
    has_column,
    to_covariate,
    to_numbers,
    warn_of_missing_codes,
)
from geoaccessor.data.geometry import active_geometry, heights, point_coordinates, with_heights
from geoaccessor.data.plausibility import warn_of_ignored_heights
from geoaccessor.data.sites import Sites
from geoaccessor.data.supports.sampled import SampleSupports, with_columns
from geoaccessor.data.supports.shapes import Shapes
from geoaccessor.data.supports.supports import Supports
from geoaccessor.data.times import DATES, NUMBERS, as_dates, read_times

# The name of one column, or a list of names.
Names: TypeAlias = Hashable | list[Hashable]


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The columns that a call reads, and the role of each.

    `errors` names the columns of error variances, and `of_family` those that a family reads.
    `as_areas` says that each value is an average over its polygon, line or cell.
    """

    values: tuple[Hashable, ...] = ()
    covariates: tuple[Hashable, ...] = ()
    errors: tuple[Hashable, ...] = ()
    by: Hashable | None = None
    time: Hashable | None = None
    use_z: bool = False
    of_family: tuple[Hashable, ...] = ()
    as_areas: bool = False

    @property
    def keys(self) -> tuple[Hashable, ...]:
        """The names of the columns of replicates and of times, if there are any."""
        return tuple(key for key in (self.by, self.time) if key is not None)

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The names of all the selected columns, each listed once."""
        return tuple(
            dict.fromkeys(
                [*self.values, *self.covariates, *self.errors, *self.of_family, *self.keys]
            )
        )


class Axis(NamedTuple):
    """The single dimension of a transect or series, which serves as x.

    `clock` says whether its labels are numbers or dates, as `read_times` returns it.
    """

    name: Hashable
    clock: str


@dataclass(frozen=True, eq=False)
class Table:
    """Rows as the user gave them, whether from a frame or from a raster.

    Attributes
    ----------
    heights
        The z of the points, if they have one, whether or not the model uses it.
    all_replicates
        All the replicate labels of a raster, including those of replicates that have no value.
    shapes
        If the rows are averages, the polygon, line or cell over which each row is averaged.
    raster_nodes, raster_columns
        The nodes in those shapes at which covariates were read from rasters, and their values.
    z_is_depth
        Whether a raster declares that its z is a depth.
    """

    columns: pd.DataFrame
    coordinates: Array
    crs: pyproj.CRS | None
    heights: Array | None = None
    all_replicates: pd.Series | None = None
    shapes: Shapes | None = None
    raster_nodes: Supports[Array] | None = None
    raster_columns: Mapping[Hashable, Array] = field(default_factory=dict)
    axis: Axis | None = None
    z_is_depth: bool = False


class Source(Protocol):
    """Anything that can supply a `Table` of the selected columns."""

    def table(self, selection: Selection) -> Table: ...


@dataclass(frozen=True, eq=False)
class PointSource:
    """A `Source` of rows that reads a GeoDataFrame of points, or of shapes for averages."""

    frame: gpd.GeoDataFrame

    def table(self, selection: Selection) -> Table:
        geometry = active_geometry(self.frame)
        if selection.as_areas:
            shapes = Shapes.of(geometry)
            return Table(pd.DataFrame(self.frame), shapes.middles, geometry.crs, shapes=shapes)
        coordinates = point_coordinates(geometry, selection.use_z)
        columns = pd.DataFrame(with_heights(self.frame, selection.covariates))
        return Table(columns, coordinates, geometry.crs, heights(geometry))


@dataclass(frozen=True, eq=False, kw_only=True)
class Samples:
    """The user's complete rows: `Sites` with their values, and the role of each column.

    Attributes
    ----------
    values, errors
        The values and their error variances, of shape `(n, variables)`. They hold NaN only in
        cokriging.
    replicates
        The position of each row's replicate in `replicate_labels`.
    clock
        The kind of the times, as `read_times` returns it. None without `time=`.
    dropped
        The positions of the incomplete rows in the user's table.
    ignores_z
        Whether the points have a z that is not used as a coordinate.
    of_family
        The columns that a family reads.
    supports
        If the values are averages, the nodes over which each value is averaged.
    window
        The area to which maps are confined, if there is one.
    blank_categories
        The categories whose rows were left out of the fit, each as its column and its label. A
        target in such a category is predicted as NaN.
    mapped_labels
        The columns of labels that were read from `covariates=`, and that targets must have too.
    is_weighted
        Whether the values are averages that were weighted by `weights=`.
    """

    selection: Selection
    sites: Sites
    values: Array
    errors: Array | None = None
    replicates: Array | None = None
    replicate_labels: pd.Index | None = None
    clock: str | None = None
    dropped: tuple[int, ...] = ()
    ignores_z: bool = False
    of_family: Array | None = None
    supports: SampleSupports | None = None
    window: gpd.GeoSeries | None = None
    axis: Axis | None = None
    blank_categories: tuple[tuple[Hashable, Hashable], ...] = ()
    mapped_labels: tuple[Hashable, ...] = ()
    is_weighted: bool = False

    @property
    def names(self) -> tuple[Hashable, ...]:
        return self.selection.values

    @property
    def replicate_count(self) -> int:
        return 1 if self.replicate_labels is None else len(self.replicate_labels)

    @property
    def is_dated(self) -> bool:
        """Whether the times are dates. Without times, whether the replicates' labels are dates."""
        if self.clock is not None or self.replicate_labels is None:
            return self.clock == DATES
        return as_dates(self.replicate_labels) is not None

    @property
    def time_unit(self) -> str:
        """The unit of the times, in words."""
        return f"units of {self.selection.time}" if self.clock == NUMBERS else "days"

    @property
    def largest_replicate(self) -> int:
        """The number of values in the largest replicate, counted over all variables."""
        measured = (~np.isnan(self.values)).sum(axis=1)
        if self.replicates is None:
            return int(measured.sum())
        return int(np.bincount(self.replicates, measured).max())

    @property
    def family_columns(self) -> dict[Hashable, Array]:
        columns = () if self.of_family is None else self.of_family.T
        return dict(zip(self.selection.of_family, columns, strict=True))

    @property
    def offsets(self) -> Array:
        """The `SampleSupports.offsets` of the rows, of shape `(n, 1)`. They are 0 for points."""
        return np.zeros((len(self), 1)) if self.supports is None else self.supports.offsets[:, None]

    @property
    def copied_axes(self) -> dict[Hashable, int]:
        """The columns that equal a coordinate, as `lon` may equal x, with that axis's number."""
        return {
            name: axis
            for name, column in self.sites.columns.items()
            for axis, coordinates in enumerate(self.sites.coordinates.T)
            if column.dtype.kind == "f" and np.allclose(column, coordinates, 1e-12, 0)
        }

    def __len__(self) -> int:
        return len(self.sites)

    def __getitem__(self, rows: Rows) -> Self:
        return replace(
            self,
            sites=self.sites[rows],
            values=self.values[rows],
            errors=None if self.errors is None else self.errors[rows],
            replicates=None if self.replicates is None else self.replicates[rows],
            of_family=None if self.of_family is None else self.of_family[rows],
            supports=None if self.supports is None else self.supports[rows],
        )


def as_names(columns: object, option: str) -> tuple[Hashable, ...]:
    """Return one column name, or a list of them, as a tuple. `option` names it in an error."""
    names = tuple(columns) if isinstance(columns, list | pd.Index) else (columns,)
    if not all(isinstance(name, Hashable) for name in names):
        raise GeostatError(
            f"{option} takes the name of a column, not a {type(columns).__name__}. "
            "Assign it to a column first."
        )
    if not names:
        raise GeostatError(f"{option} is an empty list. Name at least one column.")
    return names


def read_covariates(table: pd.DataFrame, names: Iterable[Hashable], where: str) -> dict[Any, Array]:
    """Return the named columns as covariates. `where` is what an error calls the table.

    `x` and `y` are skipped unless the table has such columns, because they then mean the
    coordinates.
    """
    return {
        name: to_covariate(find_column(table, name, where), name)
        for name in names
        if name not in ("x", "y") or has_column(table, name)
    }


def read_samples(table: Table, selection: Selection) -> Samples:
    """Check the rows of a table and return them as `Samples`.

    Incomplete rows are dropped, with one warning for all of them.
    """
    frame = table.columns
    missing: dict[str, Any] = {"the geometry": np.isnan(table.coordinates).any(axis=1)}
    if len(set(selection.values)) < len(selection.values):
        raise GeostatError(f"A value is named twice in {list(selection.values)}. Name each once.")
    values = _numbers(frame, selection.values)
    if selection.values:
        missing[some(selection.values)] = np.isnan(values).all(axis=1)
    covariates = read_covariates(frame, selection.covariates, "the data")
    missing |= {repr(name): pd.isna(column) for name, column in covariates.items()}
    errors = _errors(frame, selection) if selection.errors else None
    if errors is not None:
        missing[some(selection.errors)] = (np.isnan(errors) & ~np.isnan(values)).any(axis=1)
    of_family = _numbers(frame, selection.of_family) if selection.of_family else None
    if of_family is not None:
        missing[some(selection.of_family)] = np.isnan(of_family).any(axis=1)
    time, clock = None, None
    if selection.time is not None:
        time, clock = read_times(find_column(frame, selection.time), selection.time)
        missing[repr(selection.time)] = np.isnan(time)
        covariates |= {name: time for name in covariates if name == selection.time}
    by = None if selection.by is None else find_column(frame, selection.by)
    if by is not None:
        missing[repr(selection.by)] = by.isna().to_numpy()

    keep = _complete_rows(missing, frame.index)
    sites = Sites(
        coordinates=table.coordinates,
        crs=table.crs,
        time=time,
        columns=covariates,
        labels=frame.index,
    )
    samples = Samples(
        selection=selection,
        sites=sites,
        values=values,
        errors=errors,
        of_family=of_family,
        axis=table.axis,
    )[keep]
    for name, column in zip(selection.values, samples.values.T, strict=True):
        warn_of_missing_codes(column, name)
    for name, column in samples.sites.columns.items():
        if column.dtype.kind == "f":
            warn_of_missing_codes(column, name)
    codes, labels = (None, None) if by is None else _replicates(by[keep], table.all_replicates)
    ignores_z = table.heights is not None and not selection.use_z
    if table.heights is not None and ignores_z and selection.values and "z" not in selection.names:
        warn_of_ignored_heights(samples.sites, table.heights[keep], codes)
    return replace(
        samples,
        replicates=codes,
        replicate_labels=labels,
        clock=clock,
        dropped=tuple(np.flatnonzero(~keep).tolist()),
        ignores_z=ignores_z,
        supports=_supports(table, sites, keep),
    )


def _supports(table: Table, sites: Sites, keep: Array) -> SampleSupports | None:
    """Return the supports of the rows that are kept, or None if the rows are points."""
    if table.shapes is None:
        return None
    of_trend = None
    if table.raster_nodes is not None:
        of_trend = with_columns(table.raster_nodes, sites, table.raster_columns)[keep]
    return SampleSupports.of(table.shapes[keep], sites[keep], of_trend)


def _numbers(frame: pd.DataFrame, names: Sequence[Hashable]) -> Array:
    columns = [to_numbers(find_column(frame, name), name) for name in names]
    return np.column_stack(columns) if columns else np.empty((len(frame), 0))


def _errors(frame: pd.DataFrame, selection: Selection) -> Array:
    """Return the error variances, with one column for each value. Negative ones are an error."""
    if len(selection.errors) != len(selection.values):
        raise GeostatError("error_variance needs one column for each value. Give a list of them.")
    errors = _numbers(frame, selection.errors)
    if (negative := (errors < 0).any(axis=1)).any():
        raise DataError(
            f"The error variance {some(selection.errors)} is negative at rows "
            f"{some(frame.index[negative])}. Give variances: squared standard errors."
        )
    return errors


def _complete_rows(missing: dict[str, Array], labels: pd.Index) -> Array:
    """Return a mask of the complete rows. Warn if some are incomplete, and raise if all are.

    `missing` maps the description of each input to a mask of the rows that lack it.
    """
    dropped = np.any(list(missing.values()), axis=0)
    causes = " or ".join(name for name, rows in missing.items() if rows.any())
    if dropped.all():
        raise DataError(
            f"No row is complete: {causes} is missing in each. Fill in or leave out those columns."
            if len(labels)
            else "The data have no rows with a value. Check the selection that made them."
        )
    if dropped.any():
        warn(
            f"Dropped {counted(dropped.sum(), 'row')} where {causes} is missing: "
            f"{some(labels[dropped])}.",
            DataWarning,
        )
    return ~dropped


def _replicates(column: pd.Series, others: pd.Series | None) -> tuple[Array, pd.Index]:
    """Return the number of each row's replicate, and the labels, which are sorted if possible.

    `others` adds the labels of replicates that may have no row.
    """
    combined = column if others is None else pd.concat([column, others], ignore_index=True)
    try:
        codes, labels = pd.factorize(combined, sort=True)
    except TypeError:  # labels of mixed types have no order
        codes, labels = pd.factorize(combined)
    plain = labels if isinstance(labels, pd.DatetimeIndex) else np.asarray(labels)
    return codes[: len(column)], pd.Index(plain)
