"""Immutable trees of named parameters, on which distances, covariances and their pieces build."""

import dataclasses
import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import FunctionType
from typing import Any, ClassVar, TypeVar

import numpy as np

from geoaccessor.common.caching import PicklesWithoutCaches
from geoaccessor.plugin.hooks import Flag, hooks
from geoaccessor.plugin.parameters import Estimate, Parameter

# The field names, tuple indices and dict keys that lead from the root of a tree to one node.
Path = tuple[str | int, ...]
T = TypeVar("T")

# These fields only nest one component in another, and are left out of parameter names.
_UNNAMED = frozenset({"terms", "distance", "covariance"})


@dataclass(frozen=True, kw_only=True)
class Component(PicklesWithoutCaches):
    """A named, immutable object with parameters. Every plugin is one.

    Subclass it directly for a piece of a plugin, such as an interchangeable function in a
    covariance's formula. If a field holds a component, or a tuple of them, their parameters are
    named with that field as a prefix, as in `temporal.shape`.

    A saved model finds the class again by its class attributes `kind` and `name`. If you add a
    field in a later version of your plugin, list its name in the class attribute `later_fields`. It
    is then saved only if it differs from its default, so that the earlier version can still open
    the models that do not use it.
    """

    kind: ClassVar[str] = "piece"
    name: ClassVar[str] = ""
    later_fields: ClassVar[tuple[str, ...]] = ()
    # A built-in plugin sets this if a third party may already have a plugin of the same name. The
    # third party's plugin then keeps the name.
    _gives_way: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # @dataclass would otherwise give each subclass a repr that lists every default.
        if "__repr__" not in vars(cls):
            cls.__repr__ = cls.__repr__  # type: ignore[method-assign]
        # A field that has no default may share its name with an inherited hook. @dataclass would
        # take that hook for the field's default, so hide it.
        for name in _annotated_names(cls) - vars(cls).keys():
            if isinstance(inspect.getattr_static(cls, name, None), FunctionType | Flag):
                setattr(cls, name, dataclasses.field())

    def __post_init__(self) -> None:
        """Check the parameters. An override must call this."""
        for key, declared in _declarations(self).items():
            value, name = getattr(self, key), f"{key} of {self.name or type(self).__name__}"
            if isinstance(value, Mapping):
                value = {k: declared.checked(v, f"{k} in {name}") for k, v in value.items()}
            else:
                value = declared.checked(value, name)
            object.__setattr__(self, key, value)

    def __repr__(self) -> str:
        shown = (
            f"{field.name}={_brief(getattr(self, field.name))}"
            for field in dataclasses.fields(self)
            if field.repr and not _is_default(getattr(self, field.name), field.default)
        )
        return f"{self.name or type(self).__name__}({', '.join(shown)})"

    def _lowest_format(self) -> int:
        """Return the earliest version of the model file that can store this component.

        A built-in plugin overrides this if one of its options, or an entry of its state, needs a
        later version.
        """
        return 2 if {*hooks(self).later_fields} & {*saved_fields(self)} else 1


def gives_way(cls: type[Component]) -> bool:
    """Return whether a class itself, and not just a base of it, sets the flag `_gives_way`."""
    return vars(cls).get("_gives_way") is True


@dataclass(frozen=True, eq=False)
class Slot:
    """One parameter in a tree of components: its path, its declaration and its current value."""

    path: Path
    declared: Parameter
    value: Any

    @property
    def free(self) -> bool:
        """Whether the parameter is to be estimated."""
        return isinstance(self.value, Estimate)

    @property
    def name(self) -> str:
        """The parameter's dotted name, without the steps that are listed in `_UNNAMED`."""
        *parents, last = self.path
        return ".".join(map(str, [*(step for step in parents if step not in _UNNAMED), last]))


def slots(node: Any, path: Path = ()) -> Iterator[Slot]:
    """Yield a `Slot` for every parameter of a component and of the components within it."""
    if isinstance(node, tuple):
        for index, item in enumerate(node):
            yield from slots(item, (*path, index))
    elif isinstance(node, Component):
        declarations = _declarations(node)
        for field in dataclasses.fields(node):
            value, here = getattr(node, field.name), (*path, field.name)
            if field.name not in declarations:
                yield from slots(value, here)
            elif isinstance(value, Mapping):
                yield from (Slot((*here, k), declarations[field.name], value[k]) for k in value)
            else:
                yield Slot(here, declarations[field.name], value)


def assign(node: T, values: Mapping[Path, Any]) -> T:
    """Return a copy of a tree with new values at some paths.

    Branches that do not change are the same objects in the copy.
    """
    if not values:
        return node
    if () in values:
        return values[()]
    below: dict[Any, dict[Path, Any]] = {}
    for path, value in values.items():
        below.setdefault(path[0], {})[path[1:]] = value
    tree: Any = node
    if isinstance(node, tuple):
        tree = tuple(assign(item, below.get(index, {})) for index, item in enumerate(node))
    elif isinstance(node, Mapping):
        tree = {key: assign(item, below.get(key, {})) for key, item in node.items()}
    else:
        changes = {key: assign(getattr(node, key), part) for key, part in below.items()}
        tree = dataclasses.replace(tree, **changes)
    return tree


def value_at(node: Any, path: Path) -> Any:
    """Return what a tree holds at a path."""
    for step in path:
        node = getattr(node, str(step)) if isinstance(node, Component) else node[step]
    return node


def at_starts(node: T) -> T:
    """Return a copy in which each free parameter is fixed at its starting value."""
    return assign(node, {slot.path: float(slot.value) for slot in slots(node) if slot.free})


def saved_fields(node: Component) -> dict[str, Any]:
    """Return the fields to save, by name, leaving out `later_fields` that have their defaults."""
    fields = (field for field in dataclasses.fields(node) if field.init)
    return {
        field.name: getattr(node, field.name)
        for field in fields
        if field.name not in hooks(node).later_fields
        or not _is_default(getattr(node, field.name), field.default)
    }


def _annotated_names(cls: type) -> set[str]:
    """Return the names that a class annotates in its own body."""
    try:
        return set(inspect.get_annotations(cls))
    except NameError:  # from Python 3.14, an annotation may name a class that is not yet defined
        return set()


def _declarations(node: Any) -> dict[str, Parameter]:
    """Return the declaration of each field of a component that is a parameter, by name."""
    fields = node.__dataclass_fields__
    return {k: f.metadata["parameter"] for k, f in fields.items() if "parameter" in f.metadata}


def _is_default(value: Any, default: Any) -> bool:
    """Return whether a field's value is its default, without comparing arrays or tables."""
    if isinstance(value, Mapping) and default is dataclasses.MISSING:  # It has a default_factory.
        return not value
    if isinstance(value, Estimate) or isinstance(default, Estimate):
        return repr(value) == repr(default)
    simple = isinstance(value, str | float | int | tuple | Component)
    return value is default or (simple and repr(value) == repr(default))


def _brief(value: Any) -> str:
    """Return a short repr of a field's value. A large object shows only its type."""
    if isinstance(value, Estimate | Component | str | int | tuple | list) or value is None:
        return repr(value)
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_brief(item)}" for key, item in value.items()) + "}"
    if isinstance(value, np.ndarray) and value.size <= 36:
        text = np.array2string(value, separator=", ", formatter={"float_kind": _brief})
        return text.replace("\n", "")
    return f"<{type(value).__name__}>"
