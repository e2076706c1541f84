"""A group of parameters whose names are only known once the data are."""

from collections.abc import Mapping, Sequence
from typing import Any

import geoaccessor as ga


def by_name(given: Any, names: Sequence[Any], option: str) -> dict[Any, Any]:
    """A value for each name, from one for all or from a dict. Those left out are estimated."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    if unknown := [name for name in given if name not in names]:
        raise ga.InvalidModelError(f"{option} has {unknown}, but its names are {list(names)}.")
    return {name: given.get(name, ga.Estimate()) for name in names}
