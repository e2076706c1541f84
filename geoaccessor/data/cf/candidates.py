"""Finding the variables of a Dataset that may be its x and y (CF sections 4 and 5, and UGRID)."""

from collections.abc import Hashable, Iterator, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
import xarray as xr

from geoaccessor.common.errors import DataError, some
from geoaccessor.data.cf import units
from geoaccessor.data.cf.values import decoded


class Kind(Enum):
    """A kind of horizontal axes. The value lists the standard and customary names of x and of y."""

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
    """Two variables that may be a Dataset's x and y, with their names."""

    names: tuple[Hashable, Hashable]
    x: xr.Variable
    y: xr.Variable

    @property
    def dims(self) -> frozenset[Hashable]:
        return frozenset({*self.x.dims, *self.y.dims})


def best_pairs(data: xr.Dataset, variable_names: Sequence[Hashable]) -> dict[Kind, Pair]:
    """Find the best pair of x and y of each kind for the named variables.

    If none of those variables is in the Dataset, all its data variables are considered.
    """
    roles = {name: role for name in data.variables if (role := _role(data, name))}
    mapped = [data[name].variable for name in variable_names if name in data.variables]
    mapped = mapped or [
        variable
        for name, variable in data.data_vars.variables.items()
        if name not in roles and variable.ndim and not _is_structural(data, name)
    ]
    candidates = {kind: list(_pairs(data, roles, kind)) for kind in Kind}
    on_data = {
        kind: [p for p in pairs if _spans_data(p, mapped)] for kind, pairs in candidates.items()
    }
    if not any(on_data.values()) and any(
        "location" in v.attrs and "mesh" in v.attrs for v in mapped
    ):
        on_data = {
            kind: list(_mesh_centres(data, pairs, mapped)) for kind, pairs in candidates.items()
        }
        if not any(on_data.values()):
            raise DataError(
                "The variables lie on the faces or edges of a mesh, which have no coordinates. "
                "Pass the Dataset with its connectivity, or assign the coordinates of their "
                "centres."
            )
    chosen = on_data if any(on_data.values()) else candidates
    return {kind: _best_pair(pairs, data) for kind, pairs in chosen.items() if pairs}


def _role(data: xr.Dataset, name: Hashable) -> tuple[Kind, int] | None:
    """Return a variable's kind of axis, with 0 for x or 1 for y, or None if it is not an axis.

    The variable's attributes take precedence over its name.
    """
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
    """Yield the possible pairs of x and y of one kind.

    An x is paired with each y that has the same dimensions. If there is no such y, and the x has at
    most one dimension, it is the axis of a rectilinear grid. It is then paired with each y that
    also has at most one dimension, and that shares its dimensions with no x.
    """
    xs, ys = ([name for name, role in roles.items() if role == (kind, axis)] for axis in (0, 1))
    dims = {name: set(data.variables[name].dims) for name in (*xs, *ys)}
    lone = [y for y in ys if len(dims[y]) < 2 and all(dims[y] != dims[x] for x in xs)]
    for x in xs:
        partners = [y for y in ys if dims[y] == dims[x]]
        for y in partners or (lone if len(dims[x]) < 2 else []):
            yield Pair((x, y), *_without_repeats(*(data.variables[n] for n in (x, y))))


def _without_repeats(x: xr.Variable, y: xr.Variable) -> tuple[xr.Variable, xr.Variable]:
    """Drop any third dimension along which x and y only repeat, as WRF's do along time."""
    x, y = x.to_base_variable(), y.to_base_variable()
    for dim in x.dims:
        if x.ndim > 2 and x.sizes[dim] and all((v == v.isel({dim: 0})).all() for v in (x, y)):
            x, y = x.isel({dim: 0}), y.isel({dim: 0})
    return x, y


def _spans_data(pair: Pair, mapped: Sequence[xr.Variable]) -> bool:
    """Return whether any of the `mapped` variables has all the dimensions of the pair."""
    return bool(pair.dims) and any(pair.dims <= set(variable.dims) for variable in mapped)


def _mesh_centres(
    data: xr.Dataset, nodes: list[Pair], mapped: Sequence[xr.Variable]
) -> Iterator[Pair]:
    """Yield coordinates for the faces or edges of a UGRID mesh that has them only for its nodes.

    Each face or edge is placed at the mean of its nodes.
    """
    for table in data.variables.values():
        element_dims = [d for d in table.dims if any(d in variable.dims for variable in mapped)]
        if not (
            str(table.attrs.get("cf_role")).endswith("_node_connectivity")
            and len(element_dims) == 1
        ):
            continue
        corners = decoded(table).transpose(*element_dims, ...).values - table.attrs.get(
            "start_index", 0
        )
        for pair in (pair for pair in nodes if len(pair.dims) == 1):
            is_corner = (corners >= 0) & (corners < pair.x.size)
            x, y = (
                decoded(v).values[np.where(is_corner, corners, 0).astype(int)] for v in pair[1:]
            )
            if units.direction(pair.x.attrs.get("units")):
                x = x - 360 * np.round((x - x[:, :1]) / 360)
            x, y = (
                xr.Variable(
                    element_dims, np.average(at, 1, is_corner), {"units": v.attrs.get("units")}
                )
                for at, v in ((x, pair.x), (y, pair.y))
            )
            yield Pair(pair.names, x, y)


def _best_pair(pairs: list[Pair], data: xr.Dataset) -> Pair:
    """Return the highest-ranking pair, or raise an error if different pairs tie.

    A pair with dimensions outranks the position of a single point. After that, coordinates outrank
    data variables.
    """

    def rank(pair: Pair) -> tuple[bool, bool]:
        return bool(pair.dims), all(name in data.coords for name in pair.names)

    best = max(map(rank, pairs))
    first, *others = (pair for pair in pairs if rank(pair) == best)
    if rivals := [p for p in others if not (p.x.equals(first.x) and p.y.equals(first.y))]:
        raise DataError(
            "The Dataset has several sets of coordinates, "
            f"{some(p.names for p in (first, *rivals))}, as a staggered grid or a mesh has. Select "
            "a variable on the one that you mean, as in data[['depth']], or drop the others."
        )
    return first
