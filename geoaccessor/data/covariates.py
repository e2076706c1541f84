"""Reading covariates from the rasters that users pass as `covariates=`."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from geoaccessor.common.errors import DataError, DataWarning, GeostatError, held_back, offer, warn
from geoaccessor.common.memory import require_memory
from geoaccessor.common.typing import Array
from geoaccessor.data.columns import find_column, has_column
from geoaccessor.data.layer import Layer
from geoaccessor.data.raster import Raster, as_dataset, value_name
from geoaccessor.data.samples import Selection, Table
from geoaccessor.data.supports.shapes import Shapes
from geoaccessor.data.zones import Zones

Gridded: TypeAlias = xr.DataArray | xr.Dataset
Mapped: TypeAlias = Gridded | gpd.GeoDataFrame
Covariates: TypeAlias = Mapped | Sequence[Mapped] | Mapping[Hashable, xr.DataArray] | None
AnyLayer: TypeAlias = Layer | Zones


def read_covariate_layers(
    covariates: Covariates,
    used: Iterable[Hashable],
    keys: Sequence[Hashable],
    crs: pyproj.CRS | None,
    at_hand: Iterable[Hashable] = (),
) -> dict[Hashable, AnyLayer]:
    """Return a `Layer`, by name, for each covariate of a model that `covariates=` supplies.

    `used` names the model's covariates. Those that are also in `at_hand` are skipped, because the
    table already has them as columns. `keys` and `crs` are as for `read_layers`.
    """
    rasters, used = as_rasters(covariates), list(used)
    for raster in rasters:
        if isinstance(raster, xr.DataArray) and raster.name is None:
            raise GeostatError(
                "covariates= has a raster without a name. Pass a dict of single bands, such as "
                "{'height': dem}. For a file of several bands, pass "
                "stack.to_dataset('band').rename({1: 'height', 2: 'slope'})."
            )
        # Without this check, a raster whose name the model does not use would be silently ignored.
        if isinstance(raster, xr.DataArray) and raster.name not in used:
            raise GeostatError(
                f"covariates= has a raster named {raster.name!r}, which the model does not use. "
                f"{offer(raster.name, used) + ' ' if used else ''}Leave it out, use it in the "
                "model, or give it the model's name with .rename(...) or in a dict."
            )
    return read_layers(rasters, [name for name in used if name not in at_hand], keys, crs)


def read_layers(
    rasters: Sequence[Mapped],
    names: Iterable[Hashable],
    keys: Sequence[Hashable],
    crs: pyproj.CRS | None,
) -> dict[Hashable, AnyLayer]:
    """Return a `Layer` for each named variable, taken from the first raster that has it.

    `keys` names the columns of replicates and times, along which a layer may vary. A raster without
    a CRS is assumed to be in `crs`.
    """
    layers: dict[Hashable, AnyLayer] = {}
    for name in (name for name in names if name not in keys):
        for source in rasters:
            if isinstance(source, gpd.GeoDataFrame):
                if name in layer_names(source):
                    layers[name] = Zones.of(source, name)
                    break
                continue
            data = as_dataset(source)
            if name in data.data_vars or (name in data.variables and name not in ("x", "y")):
                layers[name] = Layer.of(Raster.of(data, [name], crs), name, keys)
                break
    return layers


def layer_names(source: Mapped) -> list[Hashable]:
    """Return the names of a raster's gridded variables, or of a GeoDataFrame's data columns."""
    if isinstance(source, gpd.GeoDataFrame):
        return [name for name, kind in source.dtypes.items() if kind.name != "geometry"]
    data = as_dataset(source)
    place_dims = {*Raster.of(data).place_dims}
    return [name for name, variable in data.data_vars.items() if place_dims <= {*variable.dims}]


def read_layer(array: xr.DataArray, keys: Sequence[Hashable], crs: pyproj.CRS | None) -> Layer:
    """Return a DataArray as a `Layer`. If it has no CRS, it is assumed to be in `crs`."""
    return Layer.of(Raster.of(array, assumed=crs), value_name(array), keys)


def with_layers(table: Table, covariates: Covariates, selection: Selection) -> Table:
    """Return the table with the covariates that it lacks read from the rasters of `covariates=`.

    If the rows are averages over areas, each raster is read at nodes throughout each area. Nodes at
    which any raster has no value are left out. The row gets the mean over its nodes, or the value
    at its first node if the raster holds labels.
    """
    if covariates is None:
        return table
    columns, names = table.columns.copy(deep=False), selection.covariates
    at_hand = [name for name in names if has_column(columns, name)]
    keys = {key: find_column(columns, key) for key in selection.keys}
    layers = read_covariate_layers(covariates, names, selection.keys, table.crs, at_hand)
    if selection.values and as_rasters(covariates) and not (layers or at_hand):
        warn(
            "The model uses nothing in covariates=. Name its layers in trend=, or have their "
            "effects learned with predictors=True.",
            DataWarning,
        )
    if selection.values and table.shapes is None:
        for name in at_hand:
            _warn_if_contradicted(table, name, as_rasters(covariates), keys)
    if table.shapes is not None and layers:
        return _averaged_layers(replace(table, columns=columns), table.shapes, layers, keys)
    for name, layer in layers.items():
        columns[name] = layer.at(table.coordinates, table.crs, keys)
        _require_some(name, columns[name].notna().to_numpy())
    return replace(table, columns=columns)


def _warn_if_contradicted(
    table: Table, name: Hashable, rasters: Sequence[Mapped], keys: Mapping[Hashable, pd.Series]
) -> None:
    """Warn if a raster has the name of a numeric column, and quite other values at the rows.

    The fit then reads the column and the map reads the raster, which may be in another unit. The
    two contradict each other if the raster is a worse guess at the column than its mean is.
    """
    column = find_column(table.columns, name)
    try:
        with held_back():
            layer = read_layers(rasters, [name], list(keys), table.crs)[name]
            given = column.to_numpy(float, na_value=np.nan)
            mapped = layer.at(table.coordinates, table.crs, keys).astype(float)
    except (KeyError, TypeError, ValueError):  # There is no such raster, or they are not numbers.
        return
    given, mapped = (values[np.isfinite(given + mapped)] for values in (given, mapped))
    if len(given) and np.square(given - mapped).mean() > given.var() > 0:
        warn(
            f"The column {name!r} and the raster of that name disagree at the samples, where their "
            f"means are {given.mean():.4g} and {mapped.mean():.4g}. The fit uses the column, so a "
            "map from the raster would be wrong. Check their units, or drop the column.",
            DataWarning,
        )


def _averaged_layers(
    table: Table,
    shapes: Shapes,
    layers: Mapping[Hashable, AnyLayer],
    keys: Mapping[Hashable, pd.Series],
) -> Table:
    """Return the table with the layers read at nodes in its shapes, and summarised by row."""
    distinct, shape = shapes.distinct()
    nodes = distinct.over_cells(layers.values())
    require_memory(
        200.0 * nodes.counts[shape].sum(), "Averaging the covariates", "Coarsen their rasters."
    )
    nodes = nodes[shape]
    node_keys = {key: column.iloc[nodes.owner] for key, column in keys.items()}
    values = {name: layer.at(nodes.nodes, table.crs, node_keys) for name, layer in layers.items()}
    for name, column in values.items():
        _require_some(name, pd.notna(column))
    is_known = np.all([pd.notna(column) for column in values.values()], axis=0)
    nodes, values = nodes.only(is_known), {name: v[is_known] for name, v in values.items()}
    for name, column in values.items():
        first = column.take(nodes.edges[:-1], mode="clip")
        of_rows = nodes.sum(column) if column.dtype.kind == "f" else first
        table.columns[name] = np.where(nodes.counts > 0, of_rows, np.nan)
    return replace(table, raster_nodes=nodes, raster_columns=values)


def _require_some(name: Hashable, has_value: Array) -> None:
    if len(has_value) and not has_value.any():
        raise DataError(
            f"The raster {name!r} has no value at any sample: they lie outside it, or in its gaps. "
            "Check its extent, and that both have their CRS."
        )


def as_rasters(covariates: Covariates) -> list[Mapped]:
    """Return `covariates=` as a list. Rasters in a dict are renamed to their keys."""
    if isinstance(covariates, Mapping) and not isinstance(covariates, xr.Dataset):
        return [_checked(item, xr.DataArray).rename(name) for name, item in covariates.items()]
    rasters = covariates if isinstance(covariates, list | tuple) else [covariates]
    return [_checked(item, Mapped) for item in rasters if item is not None]


def _checked(raster: object, kind: Any) -> Any:
    """Return the raster, or raise an error if it is not an instance of `kind`."""
    if not isinstance(raster, kind):
        within = "a dict that holds " if kind is xr.DataArray else ""
        raise GeostatError(
            "covariates= takes a named DataArray, a Dataset, a GeoDataFrame of polygons, a list "
            f"of those or a dict of DataArrays, not {within}a {type(raster).__name__}."
        )
    return raster
