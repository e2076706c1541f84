"""Calling a plugin's hooks, whatever names the plugin has given to its own fields.

A hook is a public method or flag of a base class such as `Distance`. A plugin may have a field of
the same name, by chance or because the hook came in a later release than the plugin. So the core
never writes `distance.routes()`, but `hooks(distance).routes()`. The plugin's own code, and its
users, still get the field from `distance.routes`.
"""

import dataclasses
import inspect
from collections.abc import Callable
from functools import cache
from typing import Any, Generic, TypeVar, cast

import numpy as np

T = TypeVar("T")

# These hooks have been in the base classes from the start, so a callable under such a name is
# always meant as the hook, even if a field holds it. Do not add to this list. A plugin may use the
# name of any other hook by chance, so only a method with a matching signature overrides those.
_ORIGINAL_HOOKS = frozenset({
    "required_columns", "learn", "idle_parameters", "describe", "validity", "between",
    "coordinates", "pairwise", "search_coordinates", "footprint", "unit", "correlation",
    "features", "link", "inverse_link", "log_density", "limits", "check", "rate", "cumulative",
    "has_room_for_a_nugget",
})  # fmt: skip


def hooks(plugin: T) -> T:
    """Return a view of a plugin in which each hook's name gives the hook, and never a field."""
    return cast(T, _HookView(plugin))


def overrides(plugin: Any, name: str) -> bool:
    """Return whether a plugin replaces the base class's definition of the method `name`."""
    method, cls = getattr(hooks(plugin), name), cast(type, type(plugin))
    return getattr(method, "__func__", method) is not _definitions(cls, name)[-1]


class Flag(Generic[T]):
    """A hook that is read as an attribute. Unlike a property, it lets a field take its name."""

    def __init__(self, default: Callable[[Any], T]) -> None:
        self._default, self.__doc__ = default, default.__doc__

    def __get__(self, plugin: Any, owner: type | None = None) -> T:
        return cast(T, self) if plugin is None else self._default(plugin)


class _HookView:
    """The view that `hooks` returns.

    It gives the plugin's own attribute if that can serve as the hook, and otherwise the nearest
    inherited definition that can.
    """

    def __init__(self, plugin: Any) -> None:
        self._plugin = plugin
        self._class: type = type(plugin)

    def __getattr__(self, name: str) -> Any:
        plugin = self._plugin
        definitions, attribute = _definitions(self._class, name), getattr(plugin, name)
        is_field = name in _field_names(self._class)
        if _serves_as_hook(attribute, definitions[-1], name, is_field):
            return attribute
        inherited = (_bound(definition, plugin) for definition in definitions)
        return next(it for it in inherited if _serves_as_hook(it, definitions[-1], name, False))


def _serves_as_hook(value: Any, default: Any, name: str, is_field: bool) -> bool:
    """Whether a value has the form of the hook whose definition in the base class is `default`."""
    if not inspect.isfunction(default):  # a flag, which a boolean field may set
        return isinstance(value, bool | np.bool_) or not (is_field or callable(value))
    if name in _ORIGINAL_HOOKS:
        return callable(value)
    if is_field or not callable(value):
        return False
    return not inspect.ismethod(value) or _takes_the_arguments_of(default, value.__func__)


@cache
def _takes_the_arguments_of(default: Callable[..., Any], method: Callable[..., Any]) -> bool:
    """Return whether `method` can be called with the arguments of `default`, by position."""
    try:
        inspect.signature(method).bind(*inspect.signature(default).parameters)
    except TypeError:
        return False
    return True


@cache
def _definitions(cls: type, name: str) -> list[Any]:
    """Return each definition of `name` in a class and its bases, in method resolution order.

    The default of a dataclass field does not count as a definition.
    """
    return [
        vars(owner)[name]
        for owner in cls.__mro__
        if name in vars(owner) and name not in _field_names(owner)
    ]


@cache
def _field_names(cls: type) -> frozenset[str]:
    is_dataclass = hasattr(cls, "__dataclass_fields__")
    return frozenset(field.name for field in (dataclasses.fields(cls) if is_dataclass else ()))


def _bound(definition: Any, plugin: Any) -> Any:
    """Return a class attribute as it would appear on the instance `plugin`."""
    is_descriptor = hasattr(definition, "__get__")
    return definition.__get__(plugin, type(plugin)) if is_descriptor else definition
