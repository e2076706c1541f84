"""Which variables of a Dataset might be its x and y (CF sections 4 and 5, and UGRID)."""

from collections.abc import Hashable, Iterator, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
import xarray as xr

from geoaccessor.common.errors import DataError, some
from geoaccessor.data.cf import units
from geoaccessor.data.cf.values import decoded


class Kind(Enum):
    """Each has the standard names and the customary names of its x and its y."""

    ROTATED = (("grid_longitude", "rlon"), ("grid_latitude", "rlat"))
    GEOGRAPHIC = (
        ("longitude", "lon", "long", "nav_lon", "xlong", "lon_rho", "loncell"),
        ("latitude", "lat", "nav_lat", "xlat", "lat_rho", "latcell"),
    )
    PLANAR = (
        ("projection_x_coordinate", "projection_x_angular_coordinate", "x", "easting", "xc"),
        ("projection_y_coordinate", "projection_y_angular_coordinate", "y", "northing", "yc"),
    )


class Pair(NamedTuple):
    names: tuple[Hashable, Hashable]
    x: xr.Variable
    y: xr.Variable

    @property
    def dims(self) -> frozenset[Hashable]:
        return frozenset({*self.x.dims, *self.y.dims})


def best_pairs(data: xr.Dataset, wanted: Sequence[Hashable]) -> dict[Kind, Pair]:
    """For each kind, the x and y on which the `wanted` variables lie, or else all variables."""
    roles = {name: role for name in data.variables if (role := _role(data, name))}
    mapped = [data[name].variable for name in wanted if name in data.variables]
    mapped = mapped or [
        variable
        for name, variable in data.data_vars.variables.items()
        if name not in roles and variable.ndim and not _is_structural(data, name)
    ]
    found = {kind: list(_pairs(data, roles, kind)) for kind in Kind}
    on_data = {kind: [p for p in pairs if _carries(p, mapped)] for kind, pairs in found.items()}
    if not any(on_data.values()) and any(
        "location" in v.attrs and "mesh" in v.attrs for v in mapped
    ):
        on_data = {kind: list(_centres(data, pairs, mapped)) for kind, pairs in found.items()}
        if not any(on_data.values()):
            raise DataError(
                "The variables lie on the faces or edges of a mesh, which have no coordinates. "
                "Pass the Dataset with its connectivity, or assign the coordinates of their "
                "centres."
            )
    chosen = on_data if any(on_data.values()) else found
    return {kind: _only(pairs, data) for kind, pairs in chosen.items() if pairs}


def _role(data: xr.Dataset, name: Hashable) -> tuple[Kind, int] | None:
    """A kind, and 0 for x or 1 for y. What the attributes say outweighs the name."""
    variable = data.variables[name]
    attrs = variable.attrs
    if variable.dtype.kind not in "iuf" or _is_structural(data, name):
        return None
    standard, text = str(attrs.get("standard_name", "")).strip().lower(), str(name).lower()
    towards = units.direction(attrs.get("units"))
    by_standard, by_name = (
        next(((k, axis) for k in Kind for axis in (0, 1) if word in k.value[axis]), None)
        for word in (standard, text)
    )
    if by_standard and by_standard[0] is not Kind.PLANAR:
        return by_standard
    if by_name and by_name[0] is Kind.ROTATED:
        return by_name
    if towards:
        return Kind.GEOGRAPHIC, int(towards == "n")
    if by_standard or (by_name and (by_name[0] is Kind.GEOGRAPHIC or name in data.coords)):
        return by_standard or by_name
    axis = {"X": 0, "Y": 1}.get(str(attrs.get("axis")).upper())
    return (Kind.PLANAR, axis) if axis is not None and name in data.coords else None


def _is_structural(data: xr.Dataset, name: Hashable) -> bool:
    """Whether a variable holds the corners of cells or the connectivity of a mesh."""
    bounds = (p.get("bounds") for v in data.variables.values() for p in (v.attrs, v.encoding))
    by_name = str(name).lower().endswith(("_bnds", "_bounds", "_vertices"))
    return by_name or "cf_role" in data.variables[name].attrs or any(name == b for b in bounds)


def _pairs(data: xr.Dataset, roles: dict[Hashable, tuple[Kind, int]], kind: Kind) -> Iterator[Pair]:
    """An x goes with the y on its own dimensions, or on a grid with any other lone axis."""
    xs, ys = ([name for name, role in roles.items() if role == (kind, axis)] for axis in (0, 1))
    dims = {name: set(data.variables[name].dims) for name in (*xs, *ys)}
    lone = [y for y in ys if len(dims[y]) < 2 and all(dims[y] != dims[x] for x in xs)]
    for x in xs:
        partners = [y for y in ys if dims[y] == dims[x]]
        for y in partners or (lone if len(dims[x]) < 2 else []):
            yield Pair((x, y), *_without_repeats(*(data.variables[n] for n in (x, y))))


def _without_repeats(x: xr.Variable, y: xr.Variable) -> tuple[xr.Variable, xr.Variable]:
    """WRF repeats its grid along a third dimension, the time."""
    x, y = x.to_base_variable(), y.to_base_variable()
    for dim in x.dims:
        if x.ndim > 2 and x.sizes[dim] and all((v == v.isel({dim: 0})).all() for v in (x, y)):
            x, y = x.isel({dim: 0}), y.isel({dim: 0})
    return x, y


def _carries(pair: Pair, mapped: Sequence[xr.Variable]) -> bool:
    return bool(pair.dims) and any(pair.dims <= set(variable.dims) for variable in mapped)


def _centres(data: xr.Dataset, nodes: list[Pair], mapped: Sequence[xr.Variable]) -> Iterator[Pair]:
    """The mean of the nodes of each face or edge, where UGRID gives no coordinates of their own."""
    for table in data.variables.values():
        own = [d for d in table.dims if any(d in variable.dims for variable in mapped)]
        if not (str(table.attrs.get("cf_role")).endswith("_node_connectivity") and len(own) == 1):
            continue
        corners = decoded(table).transpose(*own, ...).values - table.attrs.get("start_index", 0)
        for pair in (pair for pair in nodes if len(pair.dims) == 1):
            is_corner = (corners >= 0) & (corners < pair.x.size)
            x, y = (
                decoded(v).values[np.where(is_corner, corners, 0).astype(int)] for v in pair[1:]
            )
            if units.direction(pair.x.attrs.get("units")):
                x = x - 360 * np.round((x - x[:, :1]) / 360)
            x, y = (
                xr.Variable(own, np.average(at, 1, is_corner), {"units": v.attrs.get("units")})
                for at, v in ((x, pair.x), (y, pair.y))
            )
            yield Pair(pair.names, x, y)


def _only(pairs: list[Pair], data: xr.Dataset) -> Pair:
    """Coordinates go before data variables, and grids before the place of a single point."""

    def standing(pair: Pair) -> tuple[bool, bool]:
        return bool(pair.dims), all(name in data.coords for name in pair.names)

    best = max(map(standing, pairs))
    first, *others = (pair for pair in pairs if standing(pair) == best)
    if rivals := [p for p in others if not (p.x.equals(first.x) and p.y.equals(first.y))]:
        raise DataError(
            "The Dataset has several sets of coordinates, "
            f"{some(p.names for p in (first, *rivals))}, as a staggered grid or a mesh has. Select "
            "a variable on the one that you mean, as in data[['depth']], or drop the others."
        )
    return first
