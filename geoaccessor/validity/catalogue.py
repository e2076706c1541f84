"""Tables of the registered plugins, and of the valid pairs of a covariance and a distance."""

import pandas as pd

from geoaccessor.common.console import printable
from geoaccessor.plugin.base import Covariance, Distance, Plugin
from geoaccessor.plugin.component import Component, assign, slots
from geoaccessor.plugin.hooks import hooks
from geoaccessor.plugin.registry import Entry, registry
from geoaccessor.plugin.structure import Structure
from geoaccessor.plugin.valid_parameters import ValidParameters
from geoaccessor.plugin.working_parameters import WorkingScalar
from geoaccessor.validity.verdict import default_plugins, valid_parameters


def plugins() -> pd.DataFrame:
    """Return a table of the registered plugins.

    Its columns are `name`, `kind`, `package`, `validity` and `error`. `validity` says what is
    proven of a plugin, and `error` says why a plugin did not load.
    """
    defaults: dict[type[Component], Plugin] = {
        type(p): p for kind in ("distance", "covariance") for p in default_plugins(kind)
    }
    rows = [
        (entry.name, entry.kind, entry.package, _validity(entry, defaults), entry.error)
        for entry in registry().entries
    ]
    return pd.DataFrame(rows, columns=["name", "kind", "package", "validity", "error"])


def valid_pairs(ndim: int = 2) -> pd.DataFrame:
    """Return a table of which covariances (rows) are proven valid with which distances (columns).

    It lists the plugins that need no options, for sites with `ndim` coordinates. A cell is `"yes"`,
    `"no"`, or the limits of the parameters within which the pair is proven valid. It is `"for some
    values"` if the limits of one parameter depend on the value of another.
    """
    distances = [d for d in default_plugins("distance") if not hooks(d).needs_time]
    return pd.DataFrame.from_dict(
        {
            c.name: {d.name: printable(_cell(d, c, ndim)) for d in distances}
            for c in default_plugins("covariance")
        },
        orient="index",
    )


def _cell(distance: Distance, covariance: Covariance, ndim: int) -> str:
    """Return the entry of `valid_pairs` for one distance and one covariance."""
    structure = Structure(distance=distance, covariance=covariance, ndim=ndim)
    valid = valid_parameters(structure)
    if valid.unprovable:
        return "no"
    limits, witness = [], valid.witness()
    for name, slot in structure.free.items():
        if slot.path not in valid.paths:
            continue
        (low, high) = valid.interval(slot.path, witness) or (0, 0)
        widest = WorkingScalar.of(slot).limits
        if low == high:
            return f"{name} = {low:g}"
        if low > widest[0]:
            limits.append(f"{name} ≥ {low:g}")
        if high < widest[1]:
            limits.append(f"{name} ≤ {high:g}")
    return "for some values" if _has_dependent_limits(valid) else ", ".join(limits) or "yes"


def _has_dependent_limits(valid: ValidParameters) -> bool:
    """Return whether the valid limits of later parameters depend on the value of the first."""
    if len(valid.paths) < 2:
        return False
    first, witness = valid.paths[0], valid.witness()
    return any(
        valid.interval(later, witness | {first: end}) != valid.interval(later, witness)
        for end in valid.interval(first, {}) or ()
        for later in valid.paths[1:]
    )


def _validity(entry: Entry, defaults: dict[type[Component], Plugin]) -> str | None:
    """Return the text in the column `validity` of `plugins`, or None if the plugin did not load."""
    if entry.cls is None:
        return None
    if entry.kind == "family":
        return "with any valid pair"
    if (plugin := defaults.get(entry.cls)) is None:
        return "depends on its options"
    declared = {
        str(variant.validity(2) if isinstance(variant, Distance) else variant.validity())  # type: ignore[attr-defined]
        for variant in _variants(plugin)
    }
    return declared.pop() if len(declared) == 1 else "depends on its parameters"


def _variants(plugin: Plugin) -> list[Plugin]:
    """Return the plugin, and copies with each free parameter at each end of its search range."""
    free = [slot for slot in slots(plugin) if slot.free]
    return [
        plugin,
        *(assign(plugin, {s.path: end}) for s in free for end in WorkingScalar.of(s).limits),
    ]
