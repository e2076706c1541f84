"""Finding plugins through pluggy, and making instances by name."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from importlib.metadata import entry_points
from typing import Any, cast

import pluggy

from geoaccessor.common.errors import GeostatError, PluginWarning, offer, warn
from geoaccessor.plugin.base import Covariance, Distance, Plugin
from geoaccessor.plugin.component import Component, gives_way
from geoaccessor.plugin.family import Family

GROUP = "geoaccessor"
hookimpl = pluggy.HookimplMarker(GROUP)
_hookspec = pluggy.HookspecMarker(GROUP)


class Hooks:
    """The hooks that a package of plugins may implement."""

    @_hookspec
    def geostat_distances(self) -> Iterable[type[Distance]]:
        """Return the package's `Distance` subclasses."""
        raise NotImplementedError

    @_hookspec
    def geostat_covariances(self) -> Iterable[type[Covariance]]:
        """Return the package's `Covariance` subclasses."""
        raise NotImplementedError

    @_hookspec
    def geostat_families(self) -> Iterable[type[Family]]:
        """Return the package's `Family` subclasses."""
        raise NotImplementedError


_BASES: dict[str, type[Component]] = {
    "geostat_distances": Distance,
    "geostat_covariances": Covariance,
    "geostat_families": Family,
}


@dataclass(frozen=True)
class Entry:
    """A plugin that loaded, or a record of one that did not."""

    name: str
    kind: str | None
    package: str
    cls: type[Component] | None = None
    error: str | None = None


class Registry:
    """The plugins found so far. A faulty plugin causes a warning, and the others still load.

    `displaceable` keeps the built-in classes that set `_gives_way`, by name, so that they can still
    be made after a third party has taken their names.
    """

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.displaceable: dict[str, type[Component]] = {}
        self._manager = pluggy.PluginManager(GROUP)
        self._manager.add_hookspecs(Hooks)

    def load_entry_points(self) -> None:
        points = [
            (point.dist.name if point.dist else point.name, point)
            for point in entry_points(group=GROUP)
        ]
        # geoaccessor's own plugins are loaded first, so that a clash of names is decided in their
        # favour unless they set `_gives_way`.
        for package, point in sorted(points, key=lambda f: (f[0] != GROUP, f[0], f[1].name)):
            try:
                module = point.load()
            except Exception as error:
                self._reject(point.name, None, package, f"it failed to import: {error!r}")
            else:
                self.add(module, package)

    def add(self, module: object, package: str) -> None:
        # A notebook cell that is run again replaces its own earlier plugins.
        if self._manager.is_registered(module):
            self._manager.unregister(module)
        label = getattr(module, "__name__", package)
        try:
            self._manager.register(module, name=f"{package}-{id(module)}")
        except pluggy.PluginValidationError as error:
            self._reject(label, None, package, f"a hook has the wrong signature: {error}")
            return
        callers = self._manager.get_hookcallers(module) or []
        if not callers:
            self._reject(label, None, package, "it has no function marked with @ga.hookimpl")
        for caller in callers:
            implemented = [hook for hook in caller.get_hookimpls() if hook.plugin is module]
            if caller.name in _BASES:
                self._call(implemented[0], _BASES[caller.name], label, package)
            elif not implemented[0].optionalhook:
                fault = f"there is no hook {caller.name!r}. {offer(caller.name, _BASES)}"
                self._reject(label, None, package, fault)

    def classes(self, kind: str) -> dict[str, Any]:
        return {e.name: e.cls for e in self.entries if e.kind == kind and e.cls is not None}

    def _call(self, hook: pluggy.HookImpl, base: type[Component], label: str, package: str) -> None:
        # Each hook is called alone: in pluggy's joint call, one exception would lose all results.
        try:
            offered: Any = hook.function()
            classes = list(offered or ())
        except Exception as error:
            self._reject(label, base.kind, package, f"its hook raised {error!r}")
            return
        for cls in classes:
            self._admit(cls, base, package)

    def _admit(self, cls: Any, base: type[Component], package: str) -> None:
        name = getattr(cls, "name", "") or getattr(cls, "__name__", repr(cls))
        if fault := contract_fault(cls, base):
            self._reject(str(name), base.kind, package, fault)
            return
        if gives_way(cls):
            self.displaceable[name] = cls
        holder = self.classes(base.kind).get(name)
        if holder is not None and not gives_way(holder) and _origin(holder) != _origin(cls):
            self._reject(name, base.kind, package, f"the name is taken by {_origin(holder)}")
            return
        self.entries = [e for e in self.entries if holder is None or e.cls is not holder]
        self.entries.append(Entry(name, base.kind, package, cls))

    def _reject(self, name: str, kind: str | None, package: str, fault: str) -> None:
        self.entries.append(Entry(name, kind, package, error=fault))
        warn(f"The plugin {name!r} from {package} was not loaded: {fault}", PluginWarning)


def contract_fault(cls: Any, base: type[Component]) -> str | None:
    """Say why a class cannot serve as a plugin, or return None if it can."""
    if not (inspect.isclass(cls) and issubclass(cls, base)):
        return f"it is not a subclass of ga.{base.__name__}"
    if not cls.name or not isinstance(cls.name, str):
        return "it has no name; set the class attribute `name`"
    if any(isinstance(value, dataclasses.Field) for value in vars(cls).values()):
        return "its parameters need the decorator @dataclass(frozen=True, kw_only=True)"
    return None


def is_built_in(plugin: Plugin) -> bool:
    return any(e.cls is type(plugin) and e.package == GROUP for e in registry().entries)


def built_in_covariance(name: str, **options: Any) -> Covariance:
    """Make a built-in covariance that sets `_gives_way`, even if a third party has its name."""
    return cast(Covariance, registry().displaceable[name](**options))


def _origin(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


@cache
def registry() -> Registry:
    loaded = Registry()
    loaded.load_entry_points()
    return loaded


def register(module: object) -> None:
    """Add the plugins of a module, or of any object with hooks, without installing a package.

    A hook is a function named `geostat_distances`, `geostat_covariances` or `geostat_families`,
    which is marked with `@ga.hookimpl` and returns a list of plugin classes. In a notebook,
    `ga.register(sys.modules[__name__])` adds the hooks that are defined there. An installed package
    needs no such call if it names its module under `[project.entry-points.geoaccessor]` in its
    `pyproject.toml`.
    """
    registry().add(module, getattr(module, "__name__", type(module).__name__))


def distance(name: str, /, **options: Any) -> Distance:
    """Make a distance plugin by name. A parameter that is left out will be estimated.

    Parameters
    ----------
    name
        On a plane: `"euclidean"`, `"anisotropic"`, `"alpha_norm"`, `"axis"` and `"deformation"`. On
        the globe: `"chordal"` and `"great_circle"`. Round obstacles: `"water"`, `"barrier"` and
        `"cost"`. Along lines: `"network"` and `"stream"`. In time: `"time"` and `"space_time"`.
        From the data's columns or a table: `"covariate"`, `"region"` and `"matrix"`.
    options
        The plugin's parameters and options. `help(type(plugin))` explains those of a plugin, as
        does the manual's list of built-in plugins. `ga.plugins()` lists third parties' plugins too.

    Returns
    -------
    Distance
        The value to pass as `distance=`.

    Examples
    --------
    >>> import geoaccessor as ga
    >>> ga.distance("alpha_norm", alpha=1, power=0.5)
    alpha_norm(power=0.5, alpha=1)
    """
    return _instance("distance", name, options)


def covariance(name: str, /, **options: Any) -> Covariance:
    """Make a covariance plugin by name. A parameter that is left out will be estimated.

    Parameters
    ----------
    name
        The usual ones are `"matern"`, `"exponential"`, `"spherical"` and `"gaussian"`. Other
        shapes: `"powered_exponential"`, `"cauchy"`, `"rational_quadratic"`, `"wendland"` and
        `"wave"`. Without a sill: `"power"`. Not stationary: `"convolution"`. In space and time:
        `"gneiting"`, `"porcu"` and `"bernstein"`. On streams: `"tail_up"` and `"tail_down"`. Of
        covariates: `"basis"`, `"group"` and `"predictors"`.
    options
        The plugin's parameters and options. `help(type(plugin))` explains those of a plugin, as
        does the manual's list of built-in plugins. `ga.plugins()` lists third parties' plugins too.

    Returns
    -------
    Covariance
        The value to pass as `covariance=`. Covariances can be added and multiplied.

    Examples
    --------
    >>> import geoaccessor as ga
    >>> ga.covariance("spherical", range=900) + ga.covariance("exponential")
    spherical(range=900) + exponential()
    """
    return _instance("covariance", name, options)


def family(name: str, /, **options: Any) -> Family:
    """Make a family plugin by name. A parameter that is left out will be estimated.

    Parameters
    ----------
    name
        `"poisson"` or `"negative_binomial"` for counts, `"binomial"` for presence or successes,
        `"gamma"` for positive amounts, and `"tweedie"` for amounts with exact zeros. `"censored"`
        is for values beyond a detection limit, and `"student_t"` for values with outliers.
    options
        The plugin's parameters and options. `help(type(plugin))` explains those of a plugin, as
        does the manual's list of built-in plugins. `ga.plugins()` lists third parties' plugins too.

    Returns
    -------
    Family
        The value to pass as `family=`.

    Examples
    --------
    >>> import geoaccessor as ga
    >>> ga.family("negative_binomial", exposure="hours")
    negative_binomial(exposure='hours')
    """
    return _instance("family", name, options)


def as_distance(given: object) -> Distance:
    return as_plugin(given, Distance)


def as_covariance(given: object) -> Covariance:
    return as_plugin(given, Covariance)


def as_plugin(given: object, base: type[Component]) -> Any:
    """Return the plugin that a user meant by a name, a class or an instance."""
    if isinstance(given, str):
        return _instance(base.kind, given, {})
    if inspect.isclass(given) and issubclass(given, base):
        given = given()
    if not isinstance(given, base):
        raise GeostatError(
            f"{base.kind}= takes a plugin's name or ga.{base.kind}(name, ...), not {given!r}."
        )
    if type(given).name and (fault := contract_fault(type(given), base)):
        raise GeostatError(f"The plugin {type(given).__name__} cannot be used: {fault}.")
    return given


def _instance(kind: str, name: str, options: dict[str, Any]) -> Any:
    classes = registry().classes(kind)
    if name not in classes:
        failed = [e for e in registry().entries if e.error and e.name == name]
        why = f"It failed to load: {failed[0].error}" if failed else offer(name, sorted(classes))
        raise GeostatError(f"There is no {kind} plugin {name!r}. {why}")
    fields = [field for field in dataclasses.fields(classes[name]) if field.init]
    for key in options.keys() - {field.name for field in fields}:
        shown = [field.name for field in fields if field.name not in ("state", "distance")]
        raise GeostatError(f"The {kind} {name!r} has no option {key!r}. {offer(key, shown)}")
    for field in fields:
        required = field.default is field.default_factory is dataclasses.MISSING
        if required and field.name not in options:
            raise GeostatError(
                f"The {kind} {name!r} needs an option: ga.{kind}({name!r}, {field.name}=...)."
            )
    return classes[name](**options)
