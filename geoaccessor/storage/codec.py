"""Conversion of Python values to JSON and plain NumPy arrays, and back.

Decoding builds only the types in `_BUILDERS` and plugin classes that are already loaded, so a file
cannot name arbitrary code to run.
"""

import datetime
import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from numbers import Real
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import scipy
import shapely
import xarray as xr

from geoaccessor.common.errors import GeostatError
from geoaccessor.common.typing import Array
from geoaccessor.data.formulas.design import Formula
from geoaccessor.data.sites import Sites
from geoaccessor.plugin.base import Product, Sum
from geoaccessor.plugin.component import Component, gives_way, saved_fields
from geoaccessor.plugin.parameters import Estimate, standing_at
from geoaccessor.plugin.registry import registry


class Encoder:
    """A callable that converts values to JSON, and collects their NumPy arrays in `arrays`.

    None, strings, integers and finite floats stay as they are. Any other value becomes a list
    `[tag, *parts]`, in which the tag names the type and the parts are encoded in turn. An array
    becomes `["array", position]`, with its position in `arrays`, unless it holds Python objects or
    variable-width strings. `tags` collects the tags that were used.
    """

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self.tags: set[str] = set()
        self._seen: dict[int, tuple[Any, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind not in "mM":
            value = value.item()
        if (
            value is None
            or isinstance(value, str | int)
            or (type(value) is float and math.isfinite(value))
        ):
            return value
        # An object that occurs twice, such as a shared embedding, has its arrays stored only once.
        # `_seen` keeps the object alive, so that its id cannot be reused.
        if id(value) not in self._seen:
            self._seen[id(value)] = (value, self._encode(value))
        return self._seen[id(value)][1]

    def _encode(self, value: Any) -> list[Any]:
        if isinstance(value, np.ndarray) and value.dtype.kind not in "OT":
            self.arrays.append(value)
            return ["array", len(self.arrays) - 1]
        tag, *parts = _take_apart(value)
        self.tags.add(tag)
        return [tag, *map(self, parts)]


def decode(item: Any, read_array: Callable[[int], Array]) -> Any:
    """Rebuild the value that an `Encoder` converted to `item`.

    `read_array` returns the array that had a given position in `Encoder.arrays`.
    """
    if not isinstance(item, list):
        return item
    tag, *parts = item
    if tag == "array":
        return read_array(*parts)
    return _BUILDERS[tag](*(decode(part, read_array) for part in parts))


def _take_apart(value: Any) -> tuple[Any, ...]:
    """Return a value's tag, followed by the parts from which `_BUILDERS[tag]` rebuilds it."""
    match value:
        case Estimate():
            prior = () if value.prior is None else (value.prior,)
            return "estimate", float(value), value.start, value.bounds, *prior
        case float():
            return "float", repr(value)
        case tuple() | list():
            return "tuple" if isinstance(value, tuple) else "list", *value
        case Mapping() if not isinstance(value, xr.Dataset):
            return "dict", *(part for item in value.items() for part in item)
        case np.ndarray():
            return "objects", value.shape, *value.ravel()
        case Component():
            _require_findable(type(value))
            tag = "built_in" if gives_way(type(value)) else "component"
            return tag, value.kind, value.name, saved_fields(value)
        case Formula():
            return "formula", value.source, value.sites
        case Sites():
            return "sites", value.coordinates, value.crs, value.time, value.columns, value.labels
        case pyproj.CRS():
            return "crs", value.to_wkt()
        case shapely.Geometry():
            return "geometry", np.frombuffer(shapely.to_wkb(value), dtype=np.uint8)
    kinds = (_take_apart_table, _take_apart_raster, _take_apart_time, _take_apart_prior)
    return next(filter(None, (take_apart(value) for take_apart in kinds)), ()) or _refuse(value)


def _take_apart_table(value: Any) -> tuple[Any, ...]:
    """Return the tag and parts of a pandas or GeoPandas value, or `()` for any other."""
    match value:
        case gpd.GeoSeries():
            shapes = shapely.to_wkb(np.asarray(value.array), hex=True)
            return "geoseries", shapes, value.index, value.name, value.crs
        case pd.DataFrame():
            columns = [value.iloc[:, index] for index in range(value.shape[1])]
            active = value.active_geometry_name if isinstance(value, gpd.GeoDataFrame) else None
            return "frame", columns, value.index, value.columns, active
        case pd.Series():
            return "series", value.to_numpy(), value.index, value.name
        case pd.RangeIndex():
            return "range_index", value.start, value.stop, value.step, value.name
        case pd.MultiIndex():
            return "multi_index", list(value.levels), list(value.codes), list(value.names)
        case pd.Index():
            return "index", value.to_numpy(), value.name
    return ("missing",) if value is pd.NA or value is pd.NaT else ()


def _take_apart_raster(value: Any) -> tuple[Any, ...]:
    """Return the tag and parts of an xarray object, or `()` for any other value."""
    match value:
        case xr.Variable():
            # The encoding may name the grid mapping, and tell how the values were packed.
            encoding = {
                key: str(item) if isinstance(item, np.dtype) else item
                for key, item in value.encoding.items()
                if isinstance(item, str | Real | np.dtype)
            }
            return "variable", value.dims, value.values, value.attrs, encoding
        case xr.DataArray():
            return "data_array", value.variable, dict(value.coords.variables), value.name
        case xr.Dataset():
            variables = dict(value.data_vars.variables)
            return "dataset", variables, dict(value.coords.variables), value.attrs
    return ()


def _take_apart_time(value: Any) -> tuple[Any, ...]:
    """Return the tag and parts of a date, duration, period or interval, or `()` for any other."""
    match value:
        case datetime.datetime() | np.datetime64():
            stamp = pd.Timestamp(value)
            return (
                "timestamp",
                stamp.isoformat(),
                getattr(stamp.tz, "key", getattr(stamp.tz, "zone", None)),
            )
        case datetime.date():
            return "date", value.isoformat()
        case datetime.timedelta() | np.timedelta64():
            return "timedelta", pd.Timedelta(value).isoformat()
        case pd.Period():
            return "period", value.ordinal, value.freqstr
        case pd.Interval():
            return "interval", value.left, value.right, value.closed
    return ("cftime", value.calendar, *value.timetuple()[:6]) if hasattr(value, "calendar") else ()


def _take_apart_prior(value: Any) -> tuple[Any, ...]:
    """Return the tag and parts of a frozen distribution that SciPy names, or `()` for any other."""
    name = str(getattr(getattr(value, "dist", None), "name", ""))
    if not hasattr(scipy.stats, name) or type(value.dist) is not type(getattr(scipy.stats, name)):
        return ()
    return "distribution", name, value.args, value.kwds


def _refuse(value: Any) -> tuple[Any, ...]:
    raise GeostatError(
        f"The model holds a {type(value).__name__}, which cannot be saved. Labels and a plugin's "
        "fields must be numbers, text, dates, arrays, geometries, tables, rasters, or lists of "
        "those. A prior must be one of the distributions that scipy.stats has by name."
    )


def _find_class(kind: str, name: str, built_in: bool) -> type[Component] | None:
    """Return the component class with this kind and name, or None if there is none.

    Registered classes come first, then any other subclass of `Component` that is already defined.
    A name in a file is never imported. Some built-in plugins give way to a third party's plugin of
    the same name. `built_in` says whether such a built-in is meant, so the two are never confused.
    """
    registered = registry().classes(kind) | {"sum": Sum, "product": Product}
    named = [c for c in _subclasses(Component) if (c.kind, vars(c).get("name")) == (kind, name)]
    classes = [*named, *([registered[name]] if name in registered else [])]
    classes = [cls for cls in classes if gives_way(cls) == built_in]
    return classes[-1] if classes and name else None


def _require_findable(cls: type[Component]) -> None:
    """Refuse to save a component if loading would not find its class by its kind and name."""
    resolved = _find_class(cls.kind, cls.name, gives_way(cls))
    if resolved is None or (resolved.__module__, resolved.__qualname__) != (
        cls.__module__,
        cls.__qualname__,
    ):
        raise GeostatError(
            f"{cls.__name__} cannot be saved, because its name {cls.name!r} would not lead back to "
            "it. Give the class a `name` of its own."
        )


def _component(kind: str, name: str, fields: dict[str, Any], built_in: bool = False) -> Component:
    """Rebuild a plugin or another component from its saved fields."""
    if (cls := _find_class(kind, name, built_in)) is None:
        raise GeostatError(
            f"The model uses the {kind} plugin {name!r}, which is not installed. Install its "
            "package, or define it and call ga.register, and load the file again."
        )
    return cls(**fields)


def _subclasses(cls: type[Component]) -> Iterator[type[Component]]:
    """Yield all the direct and indirect subclasses of `cls`."""
    for child in cls.__subclasses__():
        yield child
        yield from _subclasses(child)


def _objects(shape: tuple[int, ...], *items: Any) -> Array:
    """Rebuild an array of objects. Items that are sequences stay single elements."""
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _frame(columns: list[pd.Series], index: pd.Index, names: pd.Index, active: Any) -> pd.DataFrame:
    """Rebuild a DataFrame, or a GeoDataFrame if `active` names its active geometry column."""
    frame = pd.DataFrame(dict(enumerate(c.array for c in columns)), index).set_axis(names, axis=1)
    return frame if active is None else gpd.GeoDataFrame(frame, geometry=active)


def _data_array(variable: xr.Variable, coords: dict[Any, xr.Variable], name: Any) -> xr.DataArray:
    array = xr.DataArray(variable, coords, name=name)
    array.encoding = variable.encoding
    return array


def _distribution(name: str, args: tuple[Any, ...], kwds: dict[str, Any]) -> Any:
    if not isinstance(kind := getattr(scipy.stats, name), scipy.stats.rv_continuous):
        raise ValueError(f"{name!r} is not a distribution")
    return kind(*args, **kwds)


def _cftime(calendar: str, *parts: int) -> Any:
    import cftime

    make: Any = cftime.datetime
    return make(*parts, calendar=calendar)


# For each tag, the function that rebuilds a value from its decoded parts.
_BUILDERS: dict[str, Callable[..., Any]] = {
    "estimate": standing_at,
    "distribution": _distribution,
    "float": float,
    "tuple": lambda *items: items,
    "list": lambda *items: list(items),
    "dict": lambda *parts: dict(zip(parts[::2], parts[1::2], strict=True)),
    "objects": _objects,
    "component": _component,
    "built_in": partial(_component, built_in=True),
    "formula": Formula,
    "sites": lambda coordinates, crs, time, columns, labels: Sites(
        coordinates=coordinates, crs=crs, time=time, columns=columns, labels=labels
    ),
    "crs": pyproj.CRS.from_wkt,
    "geometry": lambda wkb: shapely.from_wkb(wkb.tobytes()),
    "geoseries": lambda wkb, index, name, crs: gpd.GeoSeries(
        shapely.from_wkb(wkb), index, crs, name=name
    ),
    "frame": _frame,
    "series": lambda values, index, name: pd.Series(values, index, name=name),
    "range_index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi_index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "variable": xr.Variable,
    "data_array": _data_array,
    "dataset": xr.Dataset,
    "missing": lambda: None,
    "timestamp": lambda text, zone: (
        pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text)
    ),
    "date": datetime.date.fromisoformat,
    "timedelta": pd.Timedelta,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": pd.Interval,
    "cftime": _cftime,
}
