"""Finding the values of the free parameters for which a structure is proven valid.

A plugin only says whether given values are valid, so the edges of the valid region are found by
bisection. The parameters are given values one after another, those of distances first. Given the
earlier values, each parameter may lie in the interval in which the later ones can still be made
valid. An optimiser can thus treat a region with slanted edges, such as `shape <= alpha`, as a box.
"""

import itertools
from collections.abc import Callable, Mapping
from functools import cached_property

from geoaccessor.plugin.component import Path, Slot, assign
from geoaccessor.plugin.structure import Structure

Interval = tuple[float, float]


class ValidParameters:
    """The region of a structure's free parameters in which it is proven valid.

    `limits` are the intervals that would be searched if validity were no concern. The attribute
    `paths` lists the parameters that affect validity, in the order in which they are settled.
    """

    def __init__(self, structure: Structure, limits: Mapping[Path, Interval]) -> None:
        self._structure, self._limits = structure, limits
        free = [slot for slot in structure.free.values() if slot.path in limits]
        free.sort(key=lambda slot: ("distance" not in slot.path, slot.path[-1] == "power"))
        self._trials = {slot.path: self._trial_values(slot) for slot in free}
        self.paths = [slot.path for slot in free if self._affects_validity(slot.path)]
        self._intervals: dict[tuple[object, ...], Interval | None] = {}

    @cached_property
    def unprovable(self) -> list[int]:
        """The positions of the terms that no values of the parameters make valid."""
        return [i for i in range(len(self._structure.terms)) if not self._can_be_valid(i, {})]

    def interval(self, path: Path, settled: Mapping[Path, float]) -> Interval | None:
        """Return the valid interval of one parameter, or None if there is none.

        `settled` holds the values of the parameters that come before it in `paths`.
        """
        readers = [i for i, term in enumerate(self._structure.terms) if term.reads(path)]
        earlier = {
            other: settled[other]
            for other in self.paths[: self.paths.index(path)]
            if any(self._structure.terms[i].reads(other) for i in readers)
        }
        if (key := (path, *earlier.values())) not in self._intervals:
            self._intervals[key] = self._search(
                path,
                lambda value: all(self._can_be_valid(i, earlier | {path: value}) for i in readers),
            )
        return self._intervals[key]

    def witness(self) -> dict[Path, float]:
        """Return valid values for the parameters in `paths`, as near their starts as possible."""
        settled: dict[Path, float] = {}
        for path in self.paths:
            low, high = self.interval(path, settled) or self._limits[path]
            settled[path] = min(max(self._trials[path][0], low), high)
        return settled

    def spikes(self) -> dict[Path, float]:
        """Return the starting values at which the valid region has a spike of no width.

        At such a value of one parameter, a later parameter has a wider valid interval than at any
        value beside it. For example, an α-norm is valid with every Matérn smoothness only if α is
        exactly 2. A continuous search would never land on that value.
        """
        witness, isolated = self.witness(), {}
        for index, path in enumerate(self.paths):
            low, high = self.interval(path, witness) or (0.0, 0.0)
            beside = [
                v
                for v in (witness[path] * (1 - 1e-9), witness[path] * (1 + 1e-9))
                if low <= v <= high
            ]
            for later, value in itertools.product(self.paths[index + 1 :], beside):
                here = self.interval(later, witness)
                there = self.interval(later, witness | {path: value})
                if value != witness[path] and here and there and here[1] > 1.01 * there[1]:
                    isolated[path] = witness[path]
        return isolated

    def _trial_values(self, slot: Slot) -> list[float]:
        """Return the values at which to probe a parameter: its starts, and then its two limits."""
        low, high = self._limits[slot.path]
        starts = (min(max(float(v), low), high) for v in (slot.value, *slot.declared.starts[:2]))
        return list(dict.fromkeys([*starts, low, high]))

    def _affects_validity(self, path: Path) -> bool:
        """Return whether any term's declared validity changes over a parameter's trial values."""
        variants = (assign(self._structure, {path: value}) for value in self._trials[path])
        return len({tuple(t.declarations for t in variant.terms) for variant in variants}) > 1

    def _can_be_valid(self, index: int, settled: dict[Path, float]) -> bool:
        """Return whether some trial values of the unsettled parameters make term `index` valid."""
        term = self._structure.terms[index]
        rest = [path for path in self.paths if path not in settled and term.reads(path)]
        return any(
            assign(self._structure, settled | dict(zip(rest, values, strict=True)))
            .terms[index]
            .proof
            for values in itertools.product(*(self._trials[path] for path in rest))
        )

    def _search(self, path: Path, holds: Callable[[float], bool]) -> Interval | None:
        """Find the interval in which `holds` is true, or None if it fails at every trial value."""
        inside = next(filter(holds, self._trials[path]), None)
        if inside is None:
            return None
        low, high = (e if holds(e) else _edge(holds, inside, e) for e in self._limits[path])
        return low, high


def _edge(holds: Callable[[float], bool], inside: float, outside: float) -> float:
    """Find by bisection the last value from `inside` towards `outside` at which `holds` is true.

    The result is rounded if the round number is practically the same and also holds.
    """
    outside = max(min(outside, 1e300), -1e300)
    inside = max(min(inside, 1e300), -1e300)
    while abs(outside - inside) > 1e-13 * max(abs(inside), 1e-100):
        middle = (inside + outside) / 2
        if inside > 0 and outside > 0:
            middle = inside**0.5 * outside**0.5
        inside, outside = (middle, outside) if holds(middle) else (inside, middle)
    rounded = float(f"{inside:.11g}")
    return rounded if abs(rounded - inside) <= 1e-12 * abs(inside) and holds(rounded) else inside
