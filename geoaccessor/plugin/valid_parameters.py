"""The values of the free parameters for which a structure is proven valid.

Plugins only say yes or no for given values, so the edges are found by bisection. Parameters are
settled one after another, distances first: each gets the interval in which the later ones can
still be made valid. That turns a region with slanted edges, such as `shape <= alpha`, into a box.
"""

import itertools
from collections.abc import Callable, Mapping
from functools import cached_property

from geoaccessor.plugin.component import Path, Slot, assign
from geoaccessor.plugin.structure import Structure

Interval = tuple[float, float]


class ValidParameters:
    """`limits` are the intervals that would be searched if validity were no concern."""

    def __init__(self, structure: Structure, limits: Mapping[Path, Interval]) -> None:
        self._structure, self._limits = structure, limits
        free = [slot for slot in structure.free.values() if slot.path in limits]
        free.sort(key=lambda slot: ("distance" not in slot.path, slot.path[-1] == "power"))
        self._trials = {slot.path: self._trial_values(slot) for slot in free}
        self.paths = [slot.path for slot in free if self._matters(slot.path)]
        self._known: dict[tuple[object, ...], Interval | None] = {}

    @cached_property
    def unprovable(self) -> list[int]:
        """The terms that no values make valid."""
        return [i for i in range(len(self._structure.terms)) if not self._can_hold(i, {})]

    def interval(self, path: Path, settled: Mapping[Path, float]) -> Interval | None:
        """The valid values of one parameter, given those before it in `paths`."""
        readers = [i for i, term in enumerate(self._structure.terms) if term.reads(path)]
        earlier = {
            other: settled[other]
            for other in self.paths[: self.paths.index(path)]
            if any(self._structure.terms[i].reads(other) for i in readers)
        }
        if (key := (path, *earlier.values())) not in self._known:
            self._known[key] = self._search(
                path, lambda value: all(self._can_hold(i, earlier | {path: value}) for i in readers)
            )
        return self._known[key]

    def witness(self) -> dict[Path, float]:
        """Valid values, as near the starts as can be."""
        settled: dict[Path, float] = {}
        for path in self.paths:
            low, high = self.interval(path, settled) or self._limits[path]
            settled[path] = min(max(self._trials[path][0], low), high)
        return settled

    def spikes(self) -> dict[Path, float]:
        """Starts at which later parameters have more room than just beside them.

        At α = 2 exactly, an α-norm admits any Matérn. No search would land on such a value.
        """
        at, found = self.witness(), {}
        for index, path in enumerate(self.paths):
            low, high = self.interval(path, at) or (0.0, 0.0)
            beside = [v for v in (at[path] * (1 - 1e-9), at[path] * (1 + 1e-9)) if low <= v <= high]
            for later, value in itertools.product(self.paths[index + 1 :], beside):
                here, there = self.interval(later, at), self.interval(later, at | {path: value})
                if value != at[path] and here and there and here[1] > 1.01 * there[1]:
                    found[path] = at[path]
        return found

    def _trial_values(self, slot: Slot) -> list[float]:
        low, high = self._limits[slot.path]
        starts = (min(max(float(v), low), high) for v in (slot.value, *slot.declared.starts[:2]))
        return list(dict.fromkeys([*starts, low, high]))

    def _matters(self, path: Path) -> bool:
        variants = (assign(self._structure, {path: value}) for value in self._trials[path])
        return len({tuple(t.declarations for t in variant.terms) for variant in variants}) > 1

    def _can_hold(self, index: int, settled: dict[Path, float]) -> bool:
        term = self._structure.terms[index]
        rest = [path for path in self.paths if path not in settled and term.reads(path)]
        return any(
            assign(self._structure, settled | dict(zip(rest, values, strict=True)))
            .terms[index]
            .proof
            for values in itertools.product(*(self._trials[path] for path in rest))
        )

    def _search(self, path: Path, holds: Callable[[float], bool]) -> Interval | None:
        inside = next(filter(holds, self._trials[path]), None)
        if inside is None:
            return None
        low, high = (e if holds(e) else _edge(holds, inside, e) for e in self._limits[path])
        return low, high


def _edge(holds: Callable[[float], bool], inside: float, outside: float) -> float:
    """The last value that holds on the way out; a round number where that is as good."""
    outside = max(min(outside, 1e300), -1e300)
    inside = max(min(inside, 1e300), -1e300)
    while abs(outside - inside) > 1e-13 * max(abs(inside), 1e-100):
        middle = (inside + outside) / 2
        if inside > 0 and outside > 0:
            middle = inside**0.5 * outside**0.5
        inside, outside = (middle, outside) if holds(middle) else (inside, middle)
    rounded = float(f"{inside:.11g}")
    return rounded if abs(rounded - inside) <= 1e-12 * abs(inside) and holds(rounded) else inside
