"""The public interface as text: a line for each name, with its arguments and their defaults.

`python -m tests.released_names` writes the list of a new release. That of a version that has been
released is never written again.
"""

import dataclasses
import inspect
import json

import geopandas as gpd
import xarray as xr

import geoaccessor as ga
import geoaccessor_plugins
from geoaccessor.plugin.registry import registry
from geoaccessor.sklearn import KrigingRegressor
from geoaccessor_plugins import pieces
from tests.support import ROOT

FOLDER = ROOT / "tests" / "fixtures" / "names"
# Users get these from calls, and never build them.
RETURNED = ("Model", "Posterior", "Classifier")


def interface():
    """For each dotted name: None for a value, or a `[name, kind, default]` for each argument."""
    found = {}
    for prefix, module in {
        "ga": ga,
        "ga.datasets": ga.datasets,
        "ga.plot": ga.plot,
        "ga.testing": ga.testing,
        "pieces": pieces,
        "geoaccessor_plugins": geoaccessor_plugins,
    }.items():
        for name in module.__all__:
            found |= _described(f"{prefix}.{name}", getattr(module, name))
    # Its other members are scikit-learn's, and change with that package's version.
    found["geoaccessor.sklearn.KrigingRegressor"] = _arguments(KrigingRegressor)
    for name in ("fit", "predict"):
        method = getattr(KrigingRegressor, name)
        found[f"geoaccessor.sklearn.KrigingRegressor.{name}"] = _arguments(method)
    for entry in registry().entries:
        if entry.package == "geoaccessor":
            found |= _described(f"{entry.kind} {entry.name}", entry.cls)
    for data in (gpd.GeoDataFrame(), xr.DataArray(), xr.Dataset()):
        found |= _members(f"{type(data).__name__}.geostat", type(data.geostat))
    return found


def _described(path, item):
    if not inspect.isclass(item):
        return {path: _arguments(item) if inspect.isfunction(item) else None}
    if issubclass(item, BaseException):
        bases = (base.__name__ for base in item.__mro__[1:-2])
        return {path: None} | {f"{path} is a {base}": None for base in bases}
    built = None if item.__name__ in RETURNED else _arguments(item)
    return {path: built} | _members(path, item)


def _members(path, cls):
    """Public attributes and methods. Those of a plugin's base class are listed there alone."""
    names = set(dir(cls)) - set(dir(float))
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    for base in (ga.Distance, ga.Covariance):
        if cls is not base and issubclass(cls, base):
            names -= set(dir(base))
    members = {name: getattr(cls, name, None) for name in names if not name.startswith("_")}
    return {
        f"{path}.{name}": _arguments(member) if callable(member) else None
        for name, member in sorted(members.items())
    }


def _arguments(call):
    return [
        [name, argument.kind.name, _default(argument)]
        for name, argument in inspect.signature(call).parameters.items()
        if name != "self"
    ]


def _default(argument):
    return None if argument.default is argument.empty else repr(argument.default)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    lines = ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in interface().items())
    with (FOLDER / f"{ga.__version__}.json").open("x") as file:
        file.write(f"{{\n{lines}\n}}\n")
