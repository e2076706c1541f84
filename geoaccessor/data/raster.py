"""Reading an xarray object as cells with places: a raster, or a cube of stations."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr

from geoaccessor.common.errors import DataError, offer, some
from geoaccessor.common.memory import require_memory
from geoaccessor.data.cf import units
from geoaccessor.data.cf.axes import find_axes
from geoaccessor.data.cf.grid_mapping import declared_crs
from geoaccessor.data.cf.values import decoded
from geoaccessor.data.crs import require_in_range
from geoaccessor.data.geometry import point_coordinates
from geoaccessor.data.samples import Selection, Table

UNNAMED = "value"


@dataclass(frozen=True, eq=False)
class Raster:
    """A Dataset whose axes and CRS are known. `x` and `y` may have one or two dimensions.

    They are in the unit of the CRS, which is `unit` metres long if that is known.
    """

    data: xr.Dataset
    x: xr.Variable
    y: xr.Variable
    crs: pyproj.CRS | None
    cell_size: tuple[float, float] | None = None
    unit: float | None = None

    @classmethod
    def of(
        cls,
        given: xr.DataArray | xr.Dataset,
        wanted: Sequence[Hashable] = (),
        assumed: pyproj.CRS | None = None,
    ) -> Self:
        """On the axes of the `wanted` variables. Without a CRS, lengths are as in `assumed`."""
        data = as_dataset(given)
        for name, coordinate in data.coords.items():
            if coordinate.ndim == 1 and _holds_geometry(coordinate):
                crs = getattr(data.xindexes.get(name), "crs", None) or coordinate.attrs.get("crs")
                stations = gpd.GeoSeries(coordinate.values, crs=crs or declared_crs(data))
                x, y = (xr.Variable(coordinate.dims, v) for v in point_coordinates(stations).T)
                return cls(data, x, y, stations.crs)
        x, y, crs, unit = find_axes(data, wanted, assumed)
        if x.isnull().all() or y.isnull().all():
            raise DataError("The raster's coordinates are all missing. Assign them anew.")
        extremes = np.array([[np.nanmin(v), np.nanmax(v)] for v in (x.values, y.values)]).T
        require_in_range(extremes, crs)
        return cls(data, x, y, crs, unit=unit)

    @property
    def place_dims(self) -> tuple[Hashable, ...]:
        return self.ordered({*self.y.dims, *self.x.dims})

    def ordered(self, dims: set[Hashable]) -> tuple[Hashable, ...]:
        """Dimensions in the order in which the user's variables have them."""
        places = dict.fromkeys([*self.y.dims, *self.x.dims])
        mapped = [v.dims for v in self.data.data_vars.values() if {*places} <= {*v.dims}]
        own = max(mapped, key=len, default=tuple(places))
        return (*(d for d in self.data.dims if d in dims - {*own}), *(d for d in own if d in dims))

    def has(self, name: Hashable) -> bool:
        """Whether there is such a variable. The axes `x` and `y` are places, not covariates."""
        if name in ("x", "y"):
            return name in self.data.data_vars
        return name in self.data.variables or name in self.data.dims

    def variable(self, name: Hashable) -> xr.Variable:
        """A variable or coordinate, unpacked, with NaN for its missing data and no lone band."""
        return decoded(self.stored(name), name)

    def stored(self, name: Hashable, keep: Sequence[Hashable] = ()) -> xr.Variable:
        """The same as it is stored, so that nothing is read. Lone dimensions to `keep` stay."""
        if name not in self.data.variables and name not in self.data.dims:
            raise DataError(
                f"The raster has no variable {name!r}. {offer(name, self.data.variables)}"
            )
        variable = self.data[name].variable.to_base_variable()
        kept = (*self.place_dims, *keep)
        lone = [dim for dim, size in variable.sizes.items() if size == 1 and dim not in kept]
        return variable if name in lone else variable.isel(dict.fromkeys(lone, 0))

    def heights(self, crs: pyproj.CRS | None) -> xr.Variable:
        """The variable `z`, brought from any unit that it declares to that of a CRS's heights."""
        heights, declared = self.variable("z"), self.stored("z").attrs.get("units")
        unit = units.height_unit(crs) or self.unit
        if unit is None or units.is_absent(declared):
            return heights
        if (size := units.metres(declared)) is None:
            raise DataError(f"The raster's z is in {declared!r}, which is no length. Give heights.")
        return heights * (size / abs(unit))

    def table(self, selection: Selection) -> Table:
        """One row for each cell that has a value."""
        # A covariate that is absent may be a coordinate, or come from another raster.
        absent = {name for name in selection.covariates if not self.has(name)}
        names = [name for name in selection.names if name not in absent]
        variables = {name: self.stored(name) for name in names}
        keys = [variables[key] for key in (selection.by, selection.time) if key is not None]
        if selection.use_z:
            variables["z"] = self.heights(self.crs)
            keys.append(variables["z"])
        expected = {*self.place_dims, *(dim for key in keys for dim in key.dims)}
        if extra := {d for v in variables.values() for d in v.dims} - expected:
            dim = next(iter(extra))
            raise DataError(
                f"The raster also has the dimension {some(extra)}. Select one layer with "
                f".isel({dim}=0), or pass by={dim!r} for replicates or time={dim!r} for times."
            )
        sizes = {dim: self.data.sizes[dim] for dim in self.ordered(expected)}
        size = np.prod([*sizes.values()], dtype=float) * 8 * (len(variables) + 4)
        require_memory(size, "Reading the raster", "Clip it, or coarsen it.")
        variables |= {
            name: self.variable(name) for name in names if not (selection.use_z and name == "z")
        }

        def spread(variable: xr.Variable) -> Any:
            return np.atleast_1d(variable.set_dims(sizes).values)

        measured = [pd.notna(spread(variables[name])) for name in selection.values]
        cells = np.nonzero(np.any(measured, axis=0) if measured else np.ones(spread(self.x).shape))
        index = pd.MultiIndex(
            [self._labels(dim) for dim in sizes],
            cells,
            names=[f"cell_{dim}" for dim in sizes],
            verify_integrity=False,
        )
        columns = pd.DataFrame({name: spread(v)[cells] for name, v in variables.items()}, index)
        axes = [self.x, self.y, *([variables["z"]] if selection.use_z else [])]
        coordinates = np.column_stack([spread(axis)[cells] for axis in axes]).astype(float)
        every = None if selection.by is None else pd.Series(np.ravel(variables[selection.by]))
        return Table(columns, coordinates, self.crs, all_replicates=every)

    def _labels(self, dim: Hashable) -> pd.Index:
        labels = self.data.get_index(dim)
        plain = labels.is_unique and labels.dtype.kind in "iufM" and not labels.hasnans
        return labels if plain else pd.RangeIndex(len(labels))


@dataclass(frozen=True, eq=False)
class RasterSource:
    """On a staggered grid or a mesh, the values decide which axes are meant."""

    data: xr.DataArray | xr.Dataset

    def table(self, selection: Selection) -> Table:
        return Raster.of(self.data, selection.values).table(selection)


def as_dataset(given: xr.DataArray | xr.Dataset) -> xr.Dataset:
    if isinstance(given, xr.Dataset):
        return given
    return given.to_dataset(name=value_name(given))


def value_name(array: xr.DataArray) -> Hashable:
    return UNNAMED if array.name is None or array.name in array.coords else array.name


def _holds_geometry(coordinate: xr.DataArray) -> bool:
    kind = getattr(coordinate.dtype, "kind", "O")
    return (
        kind == "O" and coordinate.size > 0 and isinstance(coordinate.values[0], shapely.Geometry)
    )
