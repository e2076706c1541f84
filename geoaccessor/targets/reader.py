"""Reading rows or cells as `Targets`, and the interfaces between layouts and predictors."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from numpy.typing import ArrayLike

from geoaccessor.common.caching import PicklesWithoutCaches
from geoaccessor.common.errors import DataError, GeostatError, PredictionWarning, offer, some, warn
from geoaccessor.common.threads import slices
from geoaccessor.common.typing import Array
from geoaccessor.data.covariates import AnyLayer
from geoaccessor.data.crs import full_turn, wrap_longitudes
from geoaccessor.data.geometry import covers
from geoaccessor.data.layer import Layer
from geoaccessor.data.samples import Samples, read_covariates
from geoaccessor.data.sites import Sites
from geoaccessor.data.supports.shapes import Weighting
from geoaccessor.data.times import match_labels, read_times_on, time_labels
from geoaccessor.targets.writing import netcdf_name

# A covariate at a target is probably a mistake if it lies outside its range at the samples by more
# than this many times the width of that range.
_FAR_OUTSIDE = 10.0
# The label of targets that lack an optional column.
_NO_LABEL = "<a target without a label>"


@dataclass(frozen=True, eq=False)
class Targets:
    """Places to predict at, in the CRS of the samples.

    Attributes
    ----------
    replicates
        The replicate that each site belongs to; None asks for every replicate at every site.
    """

    sites: Sites
    replicates: Array | None = None


class Evaluate(Protocol):
    """A predictor or simulator that a layout calls at points."""

    def __call__(self, targets: Targets) -> Array:
        """Return the results at the targets, with shape (layers, replicates, sites)."""


@dataclass(frozen=True)
class Outputs:
    """A description of the layers of a result.

    There is one layer for each output variable, or in a simulation one for each realization of each
    variable.

    Attributes
    ----------
    variables
        The name of each output variable, with its attributes.
    attrs
        The attributes of the result as a whole.
    has_gaps
        Whether the user's options leave some targets NaN on purpose, so that no warning is needed.
    """

    variables: Mapping[str, Mapping[str, Any]]
    attrs: Mapping[str, Any]
    realizations: int | None = None
    has_gaps: bool = False

    @property
    def layers(self) -> int:
        return len(self.variables) * (self.realizations or 1)

    @property
    def joint(self) -> bool:
        """Whether the targets depend on each other, so that they cannot be taken in chunks."""
        return self.realizations is not None

    def dataset(
        self, layers: Any, dims: tuple[Hashable, ...], coords: Mapping[Hashable, Any]
    ) -> xr.Dataset:
        """Return the `layers`, which may be lazy, as a Dataset of the output variables.

        A name that netCDF cannot hold is replaced, and the original is kept only in `long_name`.
        """
        if self.realizations is not None:
            layers = [layers[part] for part in slices(len(layers), self.realizations)]
            dims, coords = (
                ("realization", *dims),
                {**coords, "realization": range(self.realizations)},
            )
        variables: dict[Hashable, Any] = {}
        for index, (name, attrs) in enumerate(self.variables.items()):
            legal = netcdf_name(name, [*variables, *coords, *dims])
            variables[legal] = dims, layers[index], dict(attrs)
        return xr.Dataset(variables, coords, dict(self.attrs))


@dataclass(frozen=True, eq=False, kw_only=True)
class TargetReader(PicklesWithoutCaches):
    """Turns rows or cells into `Targets`, in the same way for frames and for grids.

    Attributes
    ----------
    crs
        The CRS in which the targets' coordinates are given.
    areas, mask
        A target is shown, which means computed, only if it lies in all the areas and the raster
        `mask` is neither zero nor missing there.
    domains
        The areas to which the distances confine the field. A polygon is averaged within them.
    weighting
        The weights of averages, if they have any.
    layers
        The covariates that are read from rasters, by name.
    z_sign
        -1 if the targets' z points the opposite way to the samples', and otherwise 1.
    optional
        The columns of labels that the targets may lack. The targets then get a label that no sample
        has.
    """

    samples: Samples
    crs: pyproj.CRS | None
    areas: tuple[gpd.GeoSeries, ...] = ()
    mask: Layer | None = None
    domains: tuple[gpd.GeoSeries, ...] = ()
    weighting: Weighting | None = None
    layers: Mapping[Hashable, AnyLayer] = field(default_factory=dict)
    z_sign: int = 1
    optional: Collection[Hashable] = ()

    @property
    def columns(self) -> list[Hashable]:
        """The covariates that must come from the targets, as no raster or time supplies them."""
        derived = [*self.layers, self.samples.selection.time]
        # A covariate z that repeats the height is read with the coordinates, in the samples' unit.
        if self._copied_axes.get("z") == 2:
            derived.append("z")
        return [name for name in self.samples.sites.columns if name not in derived]

    @property
    def varies_by_replicate(self) -> bool:
        """Whether a raster covariate varies by replicate, so that each target must name one."""
        return any(self.samples.selection.by in layer.labels for layer in self.layers.values())

    def shows(self, coordinates: Array) -> Array:
        """Return a mask of the coordinates that are finite, and are within the areas and mask."""
        shown = np.isfinite(coordinates.sum(axis=1))
        for area in self.areas:
            shown[shown] = covers(area, coordinates[shown], self.crs)
        if self.mask is not None:
            shown[shown] = np.nan_to_num(self.mask.at(coordinates[shown], self.crs, {})) != 0
        return shown

    def points(self, coordinates: Array, table: pd.DataFrame, rows: Array | None = None) -> Targets:
        """Return targets in the samples' CRS, with their times, covariates and replicates.

        `rows` gives the row of `table` that each point in `coordinates` belongs to. By default
        there is one point for each row. The replicates are None unless the table names them.
        """
        rows = np.arange(len(table)) if rows is None else rows
        selection, clock = self.samples.selection, self.samples.clock
        in_table = [name for name in self.columns if name in table]
        columns = {k: v[rows] for k, v in read_covariates(table, in_table, "the targets").items()}
        keys = {key: table[key].iloc[rows] for key in selection.keys if key in table}
        columns |= {
            name: layer.at(coordinates, self.crs, keys) for name, layer in self.layers.items()
        }
        replicates = self._replicates(table[selection.by])[rows] if selection.by in keys else None
        self._warn_of_outliers(columns, replicates)
        time = None
        if clock is not None:
            time = read_times_on(clock, table[selection.time], selection.time)[rows]
        sites = Sites(
            coordinates=coordinates,
            crs=self.crs,
            time=time,
            columns=columns,
            labels=table.index[rows],
        )
        sites = replace(sites.to_crs(self.samples.sites.crs), crs=self.samples.sites.crs)
        if self.z_sign < 0:
            sites = replace(sites, coordinates=sites.coordinates * [1, 1, -1])
        for name in (*self.optional, *self.samples.sites.columns):
            if name in columns:
                continue
            if name in self.optional:
                columns[name] = np.full(len(sites), _NO_LABEL, object)
            elif name == selection.time and time is not None:
                columns[name] = time
            else:
                columns[name] = self._from_axis(name, sites)
        return Targets(replace(sites, columns=columns), replicates)

    def require_columns(
        self, available: Sequence[Hashable], worth_offering: Sequence[Hashable]
    ) -> None:
        """Raise an error if a covariate that the targets must supply is not `available`.

        The message suggests close matches among the names `worth_offering`.
        """
        for name in self.columns:
            if name not in (*available, *self._copied_axes, *self.optional):
                raise DataError(
                    f"The model needs the covariate {name!r} at the targets, which lack it. "
                    f"{offer(name, worth_offering) + ' ' if worth_offering else ''}Give targets "
                    "that hold it under that name (a DataArray takes "
                    f".rename({name!r})). In predict and simulate, you can also pass "
                    f"covariates={{{name!r}: raster}}."
                )

    @cached_property
    def _copied_axes(self) -> dict[Hashable, int]:
        return self.samples.copied_axes

    def _from_axis(self, name: Hashable, sites: Sites) -> Array:
        """Return a covariate that repeats an axis, taken from the coordinates of `sites`.

        Longitudes are wrapped to follow the convention of the samples.
        """
        values = sites.coordinates[:, self._copied_axes[name]]
        at_samples = self.samples.sites.columns[name]
        if self._copied_axes[name] or sites.crs is None or not sites.crs.is_geographic:
            return values
        return wrap_longitudes(
            values, (at_samples.min() + at_samples.max()) / 2, full_turn(sites.crs)
        )

    def _warn_of_outliers(
        self, columns: Mapping[Hashable, Array], replicates: Array | None
    ) -> None:
        """Warn if a covariate at the targets lies far outside its range at the samples.

        Each replicate has trend coefficients of its own. So a target that names its replicate is
        compared with the samples of that replicate alone.
        """
        samples = self.samples
        for name, column in columns.items():
            at_samples = samples.sites.columns[name]
            if not column.dtype.kind == at_samples.dtype.kind == "f" or name in self._copied_axes:
                continue
            low, high = (
                np.full(len(column), at_samples.min()),
                np.full(len(column), at_samples.max()),
            )
            if replicates is not None:
                extremes = pd.Series(at_samples).groupby(samples.replicates).agg(["min", "max"])
                low, high = extremes.reindex(replicates).to_numpy().T
            reach = _FAR_OUTSIDE * (high - low)
            far = np.flatnonzero((reach > 0) & ((column < low - reach) | (column > high + reach)))
            if len(far):
                first, which = far[0], ""
                if replicates is not None and samples.replicate_labels is not None:
                    which = (
                        f" of the replicate {some(samples.replicate_labels[replicates[[first]]])}"
                    )
                warn(
                    f"The covariate {name!r} reaches {column[first]:.6g} at the targets, far "
                    f"outside its range from {low[first]:.6g} to {high[first]:.6g} at the "
                    f"samples{which}. The trend is a guess there. Check the unit, and replace a "
                    "code for missing by NaN.",
                    PredictionWarning,
                )

    def _replicates(self, column: pd.Series) -> Array:
        """Return the number of each target's replicate, or -1 where its label is missing.

        A label that the fit did not see is an error.
        """
        labels = self.samples.replicate_labels
        assert labels is not None
        codes = match_labels(labels, column)
        if (unknown := (codes < 0) & column.notna().to_numpy()).any():
            raise DataError(
                f"The targets' {column.name!r} holds {some(column[unknown].unique())}, which the "
                f"fit did not see (it saw {some(labels)}). Drop those rows or layers, or drop the "
                "column to predict every replicate."
            )
        return codes


def requested_times(times: ArrayLike | None, samples: Samples) -> Array:
    """Return the labels of the times to predict at, which by default are those of the samples."""
    if samples.clock is None or samples.sites.time is None:
        raise GeostatError("times= needs a space-time model. Fit one with time=, or leave it out.")
    if times is None:
        return time_labels(np.unique(samples.sites.time), samples.clock)
    if isinstance(times, slice):
        raise GeostatError("times= takes the times themselves, as pandas.date_range makes them.")
    column = pd.Series(times if isinstance(times, pd.Series | pd.Index) else np.atleast_1d(times))
    days = read_times_on(samples.clock, column, "times")
    if not len(days) or np.isnan(days).any():
        raise DataError(f"times= must hold at least one time and no missing one, not {times!r}.")
    return (
        column.to_numpy()
        if column.to_numpy().dtype.kind in "iuM"
        else time_labels(days, samples.clock)
    )
