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


def read_layers(covariates: Any, names: Iterable[Hashable]) -> dict[Hashable, Layer]:
    """The wanted variables among a DataArray, a Dataset, or a list or dict of them."""
    if isinstance(covariates, Mapping) and not isinstance(covariates, xr.Dataset):
        covariates = [_named(raster, name) for name, raster in covariates.items()]
    given = covariates if isinstance(covariates, list | tuple) else [covariates]
    rasters = [Raster.of(_named(item)) for item in given if item is not None]
    return {n: Layer.of(raster, n) for n in names for raster in rasters[::-1] if raster.has(n)}


def require_some_use(covariates: Any, names: Iterable[Hashable]) -> None:
    """A raster under a name that the model does not know would otherwise be ignored in silence."""
    names, given = list(names), covariates if isinstance(covariates, list | tuple) else [covariates]
    if isinstance(covariates, Mapping) and not isinstance(covariates, xr.Dataset):
        offered = list(covariates)
    else:
        offered = [raster.name for raster in given if isinstance(raster, xr.DataArray)]
    for name in (name for name in offered if name not in names):
        raise GeostatError(
            f"covariates= has a raster named {name!r}, which the model does not use. "
            f"{offer(name, names)} Name a raster with .rename(...), or pass a dict."
        )


def read_layer(array: xr.DataArray) -> Layer:
    return Layer.of(Raster.of(array), value_name(array))


def with_layers(table: Table, covariates: Any, names: tuple[Hashable, ...]) -> Table:
    """The table, with the columns that it lacks read from rasters."""
    if covariates is None:
        return table
    require_some_use(covariates, names)
    columns = table.columns.copy(deep=False)
    lacking = [name for name in names if not has_column(columns, name)]
    for name, layer in read_layers(covariates, lacking).items():
        columns[name] = layer.at(table.coordinates, table.crs)
    return replace(table, columns=columns)


def _named(raster: Any, name: Hashable | None = None) -> xr.DataArray | xr.Dataset:
    if not isinstance(raster, xr.DataArray if name else xr.DataArray | xr.Dataset):
        raise GeostatError(
            "covariates= takes a named DataArray, a Dataset, a list of those or a dict of "
            f"DataArrays, not a {type(raster).__name__}."
        )
    return raster.rename(name) if name and isinstance(raster, xr.DataArray) else raster
