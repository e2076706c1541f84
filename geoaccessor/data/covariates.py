"""Reading a covariate raster at other places, by coordinates."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pyproj
import scipy
import xarray as xr

from geoaccessor.common.errors import DataError, GeostatError, offer, some
from geoaccessor.common.typing import Array
from geoaccessor.data.columns import has_column
from geoaccessor.data.crs import full_turn, transform_coordinates, wrap_longitudes
from geoaccessor.data.raster import Raster, value_name
from geoaccessor.data.samples import Table

Gridded: TypeAlias = xr.DataArray | xr.Dataset
# The forms that `covariates=` takes.
Covariates: TypeAlias = Gridded | Sequence[Gridded] | Mapping[Hashable, xr.DataArray] | None


@dataclass(frozen=True, eq=False)
class Layer:
    """One variable of a raster. A place takes the value of its cell, and NaN outside them all."""

    values: Array
    x: Array
    y: Array
    crs: pyproj.CRS | None

    @classmethod
    def of(cls, raster: Raster, name: Hashable) -> "Layer":
        variable = raster.variable(name)
        if extra := set(variable.dims) - set(raster.place_dims):
            raise DataError(
                f"{name!r} also has the dimension {some(extra)}, so it cannot be matched by "
                "coordinates alone. Select one layer, or predict on that raster itself."
            )
        sizes = {dim: raster.data.sizes[dim] for dim in (*raster.y.dims, *raster.x.dims)}
        values = variable.set_dims(sizes).values
        if raster.x.ndim == raster.y.ndim == 1 and len(sizes) == 2:
            return cls(values, raster.x.values, raster.y.values, raster.crs)
        if len(sizes) != 2:
            raise DataError(f"{name!r} is not on a grid of two dimensions. Give a raster.")
        x, y = (axis.set_dims(sizes).values for axis in (raster.x, raster.y))
        return cls(values, x, y, raster.crs)

    def at(self, coordinates: Array, crs: pyproj.CRS | None) -> Array:
        if crs is not None and self.crs is not None:
            coordinates = transform_coordinates(coordinates, crs, self.crs)
        x, y = coordinates[:, 0], coordinates[:, 1]
        if self.crs is not None and self.crs.is_geographic:
            centre = (np.nanmin(self._x) + np.nanmax(self._x)) / 2
            x = wrap_longitudes(x, centre, full_turn(self.crs))
        if self.x.ndim == 1:
            row, column = _cells(self.y, y), _cells(self._x, x)
            inside, found = (row >= 0) & (column >= 0), self.values[row, column]
        else:
            tree, reach = self._tree
            gap, cell = tree.query(np.nan_to_num(np.column_stack([x, y]), nan=1e150))
            inside, found = gap <= reach[cell], self.values.ravel()[cell]
        return np.where(
            inside, found if found.dtype.kind in "biuf" else found.astype(object), np.nan
        )

    @cached_property
    def _x(self) -> Array:
        """Longitudes without the jump of a raster that crosses 180 degrees."""
        if self.crs is None or not self.crs.is_geographic:
            return self.x
        return np.unwrap(self.x, period=full_turn(self.crs))

    @cached_property
    def _tree(self) -> tuple[Any, Array]:
        centres = np.stack([self._x, self.y], axis=-1)
        steps = [np.linalg.norm(np.gradient(centres, axis=axis), axis=-1) for axis in (0, 1)]
        known = np.nan_to_num(centres.reshape(-1, 2), nan=-1e150)
        return scipy.spatial.KDTree(known), np.hypot(*steps).ravel() / 2


def cell_edges(centres: Array) -> Array:
    """Edges half way between the centres, in the same direction."""
    if len(centres) < 2:
        raise DataError("A raster with one row or column has no cell size. Give a larger one.")
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _cells(centres: Array, places: Array) -> Array:
    order = np.argsort(centres)
    edges = cell_edges(centres[order])
    cell = np.clip(np.searchsorted(edges, places) - 1, 0, len(order) - 1)
    return np.where((places >= edges[0]) & (places <= edges[-1]), order[cell], -1)


def read_covariate_layers(
    covariates: Covariates, used: Iterable[Hashable], at_hand: Iterable[Hashable] = ()
) -> dict[Hashable, Layer]:
    """The layers of `covariates=` that a model uses, but for those `at_hand` as columns."""
    rasters, used = _unpacked(covariates), list(used)
    for raster in rasters:
        # A raster under a name that the model does not know would be ignored in silence.
        if isinstance(raster, xr.DataArray) and raster.name not in used:
            raise GeostatError(
                f"covariates= has a raster named {raster.name!r}, which the model does not use. "
                f"{offer(raster.name, used)} Name a raster with .rename(...), or pass a dict."
            )
    return read_layers(rasters, [name for name in used if name not in at_hand])


def read_layers(given: Sequence[Gridded], names: Iterable[Hashable]) -> dict[Hashable, Layer]:
    """Each named variable, from the first raster that has it."""
    rasters = [Raster.of(item) for item in reversed(given)]
    return {n: Layer.of(raster, n) for n in names for raster in rasters if raster.has(n)}


def read_layer(array: xr.DataArray) -> Layer:
    return Layer.of(Raster.of(array), value_name(array))


def with_layers(table: Table, covariates: Covariates, names: tuple[Hashable, ...]) -> Table:
    """The table, with the columns that it lacks read from rasters."""
    if covariates is None:
        return table
    columns = table.columns.copy(deep=False)
    at_hand = [name for name in names if has_column(columns, name)]
    for name, layer in read_covariate_layers(covariates, names, at_hand).items():
        columns[name] = layer.at(table.coordinates, table.crs)
    return replace(table, columns=columns)


def _unpacked(covariates: Covariates) -> list[Gridded]:
    """A list of rasters, in which those of a dict are named by their keys."""
    if isinstance(covariates, Mapping) and not isinstance(covariates, xr.Dataset):
        return [_checked(item, xr.DataArray).rename(name) for name, item in covariates.items()]
    given = covariates if isinstance(covariates, list | tuple) else [covariates]
    return [_checked(item, Gridded) for item in given if item is not None]


def _checked(raster: object, kind: Any) -> Any:
    if not isinstance(raster, kind):
        raise GeostatError(
            "covariates= takes a named DataArray, a Dataset, a list of those or a dict of "
            f"DataArrays, not a {type(raster).__name__}."
        )
    return raster
