"""Reading an xarray object as cells with places: a raster, or a cube of stations."""

from collections.abc import Hashable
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
from geoaccessor.data.crs import require_in_range
from geoaccessor.data.geometry import point_coordinates
from geoaccessor.data.samples import Selection, Table

UNNAMED = "value"
NODATA_KEYS = ("_FillValue", "missing_value", "nodata", "nodatavals")
PACKING_KEYS = ("scale_factor", "add_offset")
_PLANAR = {"X": ("x", "easting", "xc"), "Y": ("y", "northing", "yc")}
_DEGREES = {"X": ("lon", "longitude", "long"), "Y": ("lat", "latitude")}


@dataclass(frozen=True, eq=False)
class Raster:
    """A Dataset whose axes and CRS are known. `x` and `y` may have one or two dimensions."""

    data: xr.Dataset
    x: xr.Variable
    y: xr.Variable
    crs: pyproj.CRS | None
    cell_size: tuple[float, float] | None = None

    @classmethod
    def of(cls, given: xr.DataArray | xr.Dataset) -> Self:
        data = as_dataset(given)
        for name, coordinate in data.coords.items():
            if coordinate.ndim == 1 and _holds_geometry(coordinate):
                crs = getattr(data.xindexes.get(name), "crs", None) or coordinate.attrs.get("crs")
                stations = gpd.GeoSeries(coordinate.values, crs=crs or _declared_crs(data))
                x, y = (xr.Variable(coordinate.dims, v) for v in point_coordinates(stations).T)
                return cls(data, x, y, stations.crs)
        crs = _declared_crs(data)
        x, y, in_degrees = _find_axes(data, crs)
        if in_degrees and (crs is None or not crs.is_geographic):
            crs = crs.geodetic_crs if crs else pyproj.CRS(4326)
        extremes = np.array([[np.nanmin(v), np.nanmax(v)] for v in (x.values, y.values)]).T
        require_in_range(extremes, crs)
        return cls(data, x, y, crs)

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
        """A variable or coordinate, unpacked, with NaN for its declared nodata and no lone band."""
        if name not in self.data.variables and name not in self.data.dims:
            raise DataError(
                f"The raster has no variable {name!r}. {offer(name, self.data.variables)}"
            )
        variable = self.data[name].variable.to_base_variable()
        factor, offset = variable.attrs.get("scale_factor", 1), variable.attrs.get("add_offset", 0)
        codes = [c for key in NODATA_KEYS for c in np.ravel(variable.attrs.get(key, []))]
        for code in codes if variable.dtype.kind in "iuf" else ():
            if isinstance(code, np.number) and not np.isnan(code):
                stored = (
                    np.asarray(code).astype(variable.dtype) if variable.dtype.kind == "f" else code
                )
                variable = variable.where(variable != stored)
        if (factor, offset) != (1, 0):
            variable = variable.astype(float) * factor + offset
        lone = [d for d in variable.dims if variable.sizes[d] == 1 and d not in self.place_dims]
        return variable.squeeze(lone) if name not in lone else variable

    def table(self, selection: Selection) -> Table:
        """One row for each cell that has a value."""
        # A covariate that is absent may be a coordinate, or come from another raster.
        absent = {name for name in selection.covariates if not self.has(name)}
        names = [name for name in selection.names if name not in absent]
        variables = {name: self.variable(name) for name in names}
        keys = [variables[key] for key in (selection.by, selection.time) if key is not None]
        if selection.use_z:
            variables["z"] = self.variable("z")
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


def grid_mapping_names(data: xr.Dataset) -> list[Hashable]:
    """The variables that declare a CRS, the one that is in use first."""
    pointed = [
        place.get("grid_mapping")
        for v in data.variables.values()
        for place in (v.attrs, v.encoding)
    ]
    keys = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
    declaring = [name for name, v in data.variables.items() if keys & set(v.attrs) and not v.ndim]
    return sorted(declaring, key=lambda name: name not in pointed)


def _declared_crs(data: xr.Dataset) -> pyproj.CRS | None:
    try:
        for name in grid_mapping_names(data):
            return pyproj.CRS.from_cf(data[name].attrs)
        for attrs in (data.attrs, *(v.attrs for v in data.data_vars.values())):
            if attrs.get("crs"):
                return pyproj.CRS.from_user_input(attrs["crs"])
    except pyproj.exceptions.CRSError as error:
        raise DataError(
            f"The raster's CRS cannot be read: {error}. Set it with .rio.write_crs(...)."
        ) from error
    return None


def _find_axes(data: xr.Dataset, crs: pyproj.CRS | None) -> tuple[xr.Variable, xr.Variable, bool]:
    """The x and y coordinates, and whether they are longitude and latitude."""
    planar = [_find_axis(data, axis, degrees=False) for axis in "XY"]
    degrees = [_find_axis(data, axis, degrees=True) for axis in "XY"]
    # Without a CRS, x and y beside longitude and latitude are just the numbers of the cells.
    for x, y in (planar, degrees) if crs is not None else (degrees, planar):
        if x is not None and y is not None:
            if not x.size or not y.size:
                raise DataError("The raster has no cells. Check the direction of its slices.")
            return x, y, x is degrees[0]
    raise DataError(
        f"The raster has no x and y coordinates; it has {some(data.coords, 10) or 'none'}. Name "
        "them x and y, or lon and lat, and give them values with assign_coords."
    )


def _find_axis(data: xr.Dataset, axis: str, degrees: bool) -> xr.Variable | None:
    for name, variable in [*data.coords.variables.items(), *data.data_vars.variables.items()]:
        attrs, text = variable.attrs, str(name).lower()
        in_degrees = (
            text in _DEGREES[axis]
            or attrs.get("standard_name") in _DEGREES[axis]
            or attrs.get("units") == ("degrees_east" if axis == "X" else "degrees_north")
        )
        in_plane = name in data.coords and (
            text in _PLANAR[axis]
            or attrs.get("axis") == axis
            or attrs.get("standard_name") == f"projection_{axis.lower()}_coordinate"
        )
        if variable.dtype.kind in "iuf" and (
            in_degrees if degrees else in_plane and not in_degrees
        ):
            return xr.Variable(variable.dims, np.asarray(variable.values, dtype=float))
    return None
