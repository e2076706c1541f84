"""Reading an xarray object as cells with coordinates: a raster, or a cube of stations."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr

from geoaccessor.common.errors import DataError, DataWarning, GeostatError, offer, warn
from geoaccessor.common.memory import require_memory
from geoaccessor.common.typing import Array
from geoaccessor.data.cf import units
from geoaccessor.data.cf.axes import Axes, find_axes
from geoaccessor.data.cf.bounds import cell_bounds
from geoaccessor.data.cf.candidates import best_pairs
from geoaccessor.data.cf.grid_mapping import declared_crs, own_grid_mapping
from geoaccessor.data.cf.stored import StoredVariable
from geoaccessor.data.crs import full_turn, require_in_range
from geoaccessor.data.geometry import point_coordinates
from geoaccessor.data.samples import Axis, Selection, Table
from geoaccessor.data.supports.shapes import Shapes
from geoaccessor.data.times import read_times, read_times_on

UNNAMED = "value"


@dataclass(frozen=True, eq=False)
class Raster:
    """A Dataset whose axes and CRS have been identified.

    Attributes
    ----------
    x, y
        The coordinates of the cells in the unit of the CRS. They may have one or two dimensions.
    cell_size
        The sides of the cells along x, y and any z, for a grid that the library made itself.
    unit
        The length in metres of one unit of x and y, if that is known.
    axis
        For a transect or a series, its single dimension, which serves as x.
    mapping
        The name of the grid mapping that declares the CRS, if there is one.
    source
        How x and y were read from the Dataset, if they came from its CF coordinates.
    """

    data: xr.Dataset
    x: xr.Variable
    y: xr.Variable
    crs: pyproj.CRS | None
    cell_size: tuple[float, ...] | None = None
    unit: float | None = None
    axis: Axis | None = None
    mapping: Hashable | None = None
    source: Axes | None = None

    @classmethod
    def of(
        cls,
        gridded: xr.DataArray | xr.Dataset,
        variable_names: Sequence[Hashable] = (),
        assumed: pyproj.CRS | None = None,
    ) -> Self:
        """Read an xarray object on the axes of the named variables, or of all its variables.

        A coordinate of Shapely points makes it a cube of stations. If the object declares no CRS,
        axes that are lengths are converted to the unit of the `assumed` CRS.
        """
        data = as_dataset(gridded)
        for name, coordinate in data.coords.items():
            if coordinate.ndim == 1 and _holds_geometry(coordinate):
                crs = getattr(data.xindexes.get(name), "crs", None) or coordinate.attrs.get("crs")
                variables = [
                    name for name in variable_names or data.data_vars if name in data.variables
                ]
                mapping = own_grid_mapping(data, variables)
                crs = crs or declared_crs(data, mapping, variables)
                stations = gpd.GeoSeries(coordinate.values, crs=crs)
                x, y = (xr.Variable(coordinate.dims, v) for v in point_coordinates(stations).T)
                return cls(data, x, y, stations.crs, mapping=mapping)
        axes = find_axes(data, variable_names, assumed)
        x, y, crs = axes[:3]
        if x.isnull().all() or y.isnull().all():
            raise DataError("The raster's coordinates are all missing. Assign them anew.")
        extremes = np.array([[np.nanmin(v), np.nanmax(v)] for v in (x.values, y.values)]).T
        require_in_range(extremes, crs)
        return cls(data, x, y, crs, unit=axes.unit, mapping=axes.mapping, source=axes)

    @classmethod
    def of_samples(cls, gridded: xr.DataArray | xr.Dataset, selection: Selection) -> Self:
        """Read an xarray object that holds samples, as a transect or series if it is one."""
        axis = _transect_dimension(as_dataset(gridded), selection)
        return cls.of(gridded, selection.values) if axis is None else cls.along(gridded, axis)

    @classmethod
    def along(
        cls, gridded: xr.DataArray | xr.Dataset, axis: Hashable, clock: str | None = None
    ) -> Self:
        """Read a transect or series along the dimension `axis`, which becomes x while y is 0.

        Dates are converted to days. `clock` is the kind of time that a fitted model expects, as
        `read_times` returns it.
        """
        if (data := as_dataset(gridded)).sizes.get(axis) is None:
            raise DataError(
                f"The model lies along {axis!r}, and so must its targets. Give that coordinate."
            )
        labels = pd.Series(data[axis].values)
        steps, clock = (
            read_times(labels, axis)
            if clock is None
            else (read_times_on(clock, labels, axis), clock)
        )
        x = xr.Variable([axis], steps)
        return cls(data, x, x * 0.0, None, axis=Axis(axis, clock))

    def cells(self, option: str) -> list[xr.Variable]:
        """Return the x and y of the cells' centres, and then the cells' widths and heights.

        `option` names the option that needs them, for the error if the grid is not rectilinear.
        """
        if self.cell_size is not None:
            return [self.x, self.y, *(xr.Variable((), size) for size in self.cell_size[:2])]
        if not self.is_rectilinear:
            raise GeostatError(
                f"{option} needs a grid with one-dimensional x and y. Leave it out, or bring the "
                "data to such a grid. Outside fill, cells can also be given as polygons."
            )
        middles, sizes = [], []
        for axis, bounds, turn in zip(
            (self.x, self.y), self.declared_bounds(), self._turns, strict=True
        ):
            if bounds is None:
                centres = axis.values if turn is None else np.unwrap(axis.values, period=turn)
                middles.append(axis)
                sizes.append(axis.copy(data=_middles_and_sides(centres)[1]))
            else:
                middles.append(axis.copy(data=bounds.mean(axis=1)))
                sizes.append(axis.copy(data=np.ptp(bounds, axis=1)))
        return middles + sizes

    def declared_bounds(self) -> list[Array | None]:
        """Return the `(cells, 2)` edges that the attribute `bounds` gives for x and y, or None."""
        if self.source is None or not self.is_rectilinear:
            return [None, None]
        stored = zip(self.source.names, self.source.factors, self._turns, strict=True)
        return [cell_bounds(self.data, *axis) for axis in stored]

    @property
    def _turns(self) -> tuple[float | None, None]:
        """The periods of x and y. Only a longitude has one: 360 degrees in the CRS's unit."""
        return full_turn(self.crs) if self.crs and self.crs.is_geographic else None, None

    @property
    def is_rectilinear(self) -> bool:
        """Whether x and y are one-dimensional, each along a dimension of its own."""
        return self.x.ndim == self.y.ndim == 1 and self.x.dims != self.y.dims

    @property
    def place_dims(self) -> tuple[Hashable, ...]:
        """The dimensions of x and y, in the order in which the user's variables have them."""
        return self.ordered({*self.y.dims, *self.x.dims})

    def ordered(self, dims: set[Hashable]) -> tuple[Hashable, ...]:
        """Return `dims` in the order in which the user's variables have them."""
        places = dict.fromkeys([*self.y.dims, *self.x.dims])
        mapped = [v.dims for v in self.data.data_vars.values() if {*places} <= {*v.dims}]
        data_dims = max(mapped, key=len, default=tuple(places))
        return (
            *(d for d in self.data.dims if d in dims - {*data_dims}),
            *(d for d in data_dims if d in dims),
        )

    def has(self, name: Hashable) -> bool:
        """Return whether the raster has a variable or a dimension of this name.

        The names `x` and `y` count only as data variables, because the axes are not covariates.
        """
        if name in ("x", "y"):
            return name in self.data.data_vars
        return name in self.data.variables or name in self.data.dims

    def dated_by(self, keys: Sequence[Hashable], names: Sequence[Hashable]) -> Self:
        """Return the raster with its dates also available under the name of the last key.

        This lets samples with a column `date` match a raster with a dimension `time`. It applies
        only if the raster has nothing of the key's name, and the variables `names` have exactly one
        dimension of dates that no other key uses.
        """
        of_names, of_keys = (
            {dim for name in group if self.has(name) for dim in self.data[name].dims}
            for group in (names, keys)
        )
        free = of_names - of_keys - {*self.place_dims}
        dated = [dim for dim in free if self.data[dim].dtype.kind == "M"]
        if not keys or self.has(keys[-1]) or len(dated) != 1:
            return self
        dates = dated[0], self.data[dated[0]].values
        return replace(self, data=self.data.assign_coords({keys[-1]: dates}))

    def variable(self, name: Hashable) -> xr.Variable:
        """Return a variable or coordinate unpacked, with NaN for missing data.

        A Dask array stays lazy. Dimensions of length 1 are dropped, as in `stored`.
        """
        return StoredVariable(name, self.stored(name)).lazily()

    def read(self, name: Hashable) -> xr.Variable:
        """Return the same as `variable`, but loaded into memory."""
        return StoredVariable(name, self.stored(name)).read()

    def stored(self, name: Hashable, keep: Sequence[Hashable] = ()) -> xr.Variable:
        """Return a variable in its stored form, without reading its values.

        Dimensions of length 1, such as a single band, are dropped unless they are spatial or are
        listed in `keep`.
        """
        if name not in self.data.variables and name not in self.data.dims:
            raise DataError(
                f"The raster has no variable {name!r}. {offer(name, self.data.variables)}"
            )
        variable = self.data[name].variable.to_base_variable()
        kept = (*self.place_dims, *keep)
        lone = [dim for dim, size in variable.sizes.items() if size == 1 and dim not in kept]
        return variable if name in lone else variable.isel(dict.fromkeys(lone, 0))

    @property
    def z_direction(self) -> int | None:
        """1 if the variable `z` declares itself a height, -1 if a depth, and otherwise None."""
        return units.vertical_direction(self.data["z"].attrs) if self.has("z") else None

    def heights(self, crs: pyproj.CRS | None) -> xr.Variable:
        """Return the variable `z`, converted from its declared unit and direction to a CRS's."""
        factor = self._height_factor(crs)
        return self.variable("z") if factor == 1 else factor * self.variable("z")

    def layers(self, crs: pyproj.CRS | None) -> tuple[xr.Variable, xr.Variable]:
        """Return the middle and the thickness of each layer along z, in the unit of `heights`."""
        z, factor = self.heights(crs), self._height_factor(crs)
        if self.cell_size is not None:
            return z, xr.Variable((), self.cell_size[2])
        is_axis = z.ndim == 1 and z.dims[0] not in self.place_dims
        if is_axis and (bounds := cell_bounds(self.data, "z", factor)) is not None:
            return z.copy(data=bounds.mean(axis=1)), z.copy(data=np.ptp(bounds, axis=1))
        if is_axis and z.size > 1:
            middles, sides = _middles_and_sides(z.values)
            return z.copy(data=middles), z.copy(data=sides)
        warn(
            "The grid's z gives its cells no thickness, so block=True averages each over a level "
            "rectangle. For volumes, give z several levels, or the attribute `bounds`.",
            DataWarning,
        )
        return z, xr.Variable((), 0.0)

    def _height_factor(self, crs: pyproj.CRS | None) -> float:
        """Return the factor that converts `z` from its declared unit and direction to a CRS's."""
        declared, unit = self.stored("z").attrs.get("units"), units.height_unit(crs) or self.unit
        sign = -1.0 if (self.z_direction or 0) * (units.declared_height_unit(crs) or 0) < 0 else 1.0
        if unit is None or units.is_absent(declared):
            return sign
        if (size := units.metres(declared)) is None:
            raise DataError(f"The raster's z is in {declared!r}, which is no length. Give heights.")
        return sign * size / abs(unit)

    def table(self, selection: Selection) -> Table:
        """Return a table with one row for each cell that has a value."""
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
            raise _extra_dimension(next(iter(extra)), selection)
        sizes = {dim: self.data.sizes[dim] for dim in self.ordered(expected)}
        size = np.prod([*sizes.values()], dtype=float) * 8 * (len(variables) + 4)
        require_memory(
            size, "Reading the raster", "Clip it, or coarsen it. To fill it, pass chunks=."
        )
        variables |= {
            name: self.read(name) for name in names if not (selection.use_z and name == "z")
        }

        def broadcast(variable: xr.Variable) -> Any:
            return np.atleast_1d(variable.set_dims(sizes).values)

        measured = [pd.notna(broadcast(variables[name])) for name in selection.values]
        cells = np.nonzero(
            np.any(measured, axis=0) if measured else np.ones(broadcast(self.x).shape)
        )
        index = pd.MultiIndex(
            [self._labels(dim) for dim in sizes],
            cells,
            names=[f"cell_{dim}" for dim in sizes],
            verify_integrity=False,
        )
        columns = pd.DataFrame({name: broadcast(v)[cells] for name, v in variables.items()}, index)
        axes = [self.x, self.y, *([variables["z"]] if selection.use_z else [])]
        coordinates = np.column_stack([broadcast(axis)[cells] for axis in axes]).astype(float)
        all_replicates = (
            None if selection.by is None else pd.Series(np.ravel(variables[selection.by]))
        )
        shapes = None
        if selection.as_areas:
            boxes = np.column_stack([broadcast(v)[cells] for v in self.cells("support='area'")])
            coordinates, sides = np.hsplit(boxes, 2)
            shapes = Shapes.of_cells(coordinates, sides, self.crs)
        return Table(
            columns,
            coordinates,
            self.crs,
            all_replicates=all_replicates,
            shapes=shapes,
            axis=self.axis,
            z_is_depth=self.z_direction == -1,
        )

    def _labels(self, dim: Hashable) -> pd.Index:
        """Return a dimension's labels if they are unique numbers or dates, or else positions."""
        labels = self.data.get_index(dim)
        plain = labels.is_unique and labels.dtype.kind in "iufM" and not labels.hasnans
        return labels if plain else pd.RangeIndex(len(labels))


@dataclass(frozen=True, eq=False)
class RasterSource:
    """A `Source` of rows that reads an xarray object.

    The axes are found only once the columns are selected, because on a staggered grid or a mesh
    they depend on which variables are the values.
    """

    data: xr.DataArray | xr.Dataset

    def table(self, selection: Selection) -> Table:
        return Raster.of_samples(self.data, selection).table(selection)


def cell_edges(centres: Array) -> Array:
    """Return the edges of cells, half way between their centres and in the same order."""
    if len(centres) < 2:
        raise DataError("A raster with one row or column has no cell size. Give a larger one.")
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _middles_and_sides(centres: Array) -> tuple[Array, Array]:
    """Return the middle and the length of each cell along an axis, which need not be sorted."""
    order = np.argsort(centres)
    edges, rank = cell_edges(centres[order]), np.argsort(order)
    return ((edges[1:] + edges[:-1]) / 2)[rank], np.diff(edges)[rank]


def _extra_dimension(dim: Hashable, selection: Selection) -> DataError:
    """Return the error for a dimension that no option accounts for, naming those that could."""
    uses = {
        "use_z=True for heights": dim == "z",
        f"by={dim!r} for replicates": selection.by is None,
        f"time={dim!r} for times": selection.time is None,
    }
    open_uses = " or ".join(use for use, is_open in uses.items() if is_open)
    return DataError(
        f"The raster also has the dimension {dim!r}. Select one layer with .isel({dim}=0)."
        + (f" A fit or a variogram can instead take {open_uses}." if open_uses else "")
    )


def _transect_dimension(data: xr.Dataset, selection: Selection) -> Hashable | None:
    """Return the dimension of a transect or series, or None if the data are not one.

    They are one if the values have a single dimension, and no x and y coordinates lie along it.
    The dimensions of replicates and times, and those of length 1, are not counted. If no values
    are selected, every variable and coordinate counts.
    """
    mapped = [data[name] for name in selection.values or data.variables if name in data.variables]
    keyed = {
        dim
        for key in selection.keys
        if key in data.variables or key in data.dims
        for dim in data[key].dims
    }
    dims = {dim for array in mapped for dim, size in array.sizes.items() if size > 1} - keyed
    if len(dims) != 1 or any(c.ndim == 1 and _holds_geometry(c) for c in data.coords.values()):
        return None
    is_placed = any(pair.dims for pair in best_pairs(data, selection.values).values())
    return None if is_placed else dims.pop()


def as_dataset(gridded: xr.DataArray | xr.Dataset) -> xr.Dataset:
    if isinstance(gridded, xr.Dataset):
        return gridded
    return gridded.to_dataset(name=value_name(gridded))


def value_name(array: xr.DataArray) -> Hashable:
    """Return the name of a DataArray as a variable: its own, or `UNNAMED` if that is unusable."""
    return UNNAMED if array.name is None or array.name in array.coords else array.name


def _holds_geometry(coordinate: xr.DataArray) -> bool:
    kind = getattr(coordinate.dtype, "kind", "O")
    return (
        kind == "O" and coordinate.size > 0 and isinstance(coordinate.values[0], shapely.Geometry)
    )
