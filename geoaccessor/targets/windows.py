"""Cutting a raster that is too large for memory into overlapping windows, and sampling its cells.

Each window is kriged by itself. Across the overlap of two windows their weights fall and rise, and
always sum to 1, so the whole map has no seams.
"""

import itertools
import math
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from geoaccessor.common.typing import Array

Sizes: TypeAlias = Mapping[Hashable, int]
# A window's position along each dimension.
Index: TypeAlias = tuple[int, ...]

# The most cells in the core of a window. Kriging from these and their margin takes under 1 GB.
CELLS_PER_WINDOW = 2**18
# A window reads the cells up to this far beyond its core, as a share of its side.
_MARGIN = 1 / 8
# It predicts the cells up to this far beyond its core, where it is blended with its neighbours.
_OVERLAP = 1 / 32


def steps_per_dimension(sizes: Sizes, cells: float) -> dict[Hashable, int]:
    """Return a number of steps for each dimension, such that their product is about `cells`.

    The numbers are as equal as they can be without exceeding `sizes`.
    """
    counts: dict[Hashable, int] = {}
    for dim in sorted(sizes, key=sizes.__getitem__):
        side = (cells / math.prod(counts.values())) ** (1 / (len(sizes) - len(counts)))
        counts[dim] = min(sizes[dim], max(round(side), 1))
    return {dim: counts[dim] for dim in sizes}


def in_runs(size: int, count: int) -> Array:
    """Return about `count` of the positions up to `size`, in runs that are spread over them all.

    Selecting such runs along two dimensions gives scattered patches of cells. A fit to those sees
    pairs at both short and long distances.
    """
    if count >= size:
        return np.arange(size)
    length = math.isqrt(count)
    starts = np.linspace(0, size - length, max(round(count / length), 1)).astype(int)
    return np.unique(starts[:, None] + np.arange(length))


def spaced(size: int, count: int) -> Array:
    """Return at most `count` evenly spaced positions up to `size`, with the first and the last."""
    return np.unique(np.linspace(0, size - 1, count).round().astype(int))


@dataclass(frozen=True, eq=False)
class Windows:
    """The windows of a raster. Their cores tile it, and are cut at `edges` along each dimension.

    `sides` is the length to which margins and overlaps are proportional. It is 0 along a dimension
    whose steps are independent of each other.
    """

    edges: Mapping[Hashable, Sequence[int]]
    sides: Sizes

    @classmethod
    def of(
        cls, sizes: Sizes, independent: Collection[Hashable], whole: Collection[Hashable]
    ) -> Self:
        """Cut a raster into windows.

        A window spans a single step of each dimension in `independent`, and the full length of each
        dimension in `whole`.
        """
        cut = {d: size for d, size in sizes.items() if d not in (*independent, *whole)}
        cells = CELLS_PER_WINDOW / math.prod(sizes[dim] for dim in whole)
        # A shorter side would leave no margin.
        sides = {
            d: max(side, round(4 / _MARGIN)) for d, side in steps_per_dimension(cut, cells).items()
        }
        counts = {dim: -(-sizes[dim] // side) for dim, side in sides.items()}
        counts |= {dim: sizes[dim] for dim in independent}
        edges = {d: spaced(size + 1, counts.get(d, 1) + 1).tolist() for d, size in sizes.items()}
        return cls(edges, {dim: sides.get(dim, 0) for dim in sizes})

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of windows along each dimension."""
        return tuple(len(edges) - 1 for edges in self.edges.values())

    def core(self, index: Index) -> dict[Hashable, slice]:
        return self._reaching(index, 0.0)

    def predicted(self, index: Index) -> dict[Hashable, slice]:
        return self._reaching(index, _OVERLAP)

    def read(self, index: Index) -> dict[Hashable, slice]:
        return self._reaching(index, _MARGIN)

    def neighbours(self, index: Index) -> Iterator[Index]:
        """Yield the windows that predict some cells of a window's core, itself included."""
        steps = (
            range(max(i - bool(side), 0), min(i + bool(side) + 1, count))
            for i, side, count in zip(index, self.sides.values(), self.counts, strict=True)
        )
        return itertools.product(*steps)

    def blend(self, index: Index, *predictions: Array) -> Array:
        """Return the cells of a window's core, from the predictions of each of its `neighbours`.

        A prediction has a first dimension of variables, and then the cells that it `predicted`.
        """
        core = self.core(index)
        total = np.zeros((len(predictions[0]), *(part.stop - part.start for part in core.values())))
        for other, prediction in zip(self.neighbours(index), predictions, strict=True):
            predicted = self.predicted(other)
            shared = {
                dim: slice(max(part.start, core[dim].start), min(part.stop, core[dim].stop))
                for dim, part in predicted.items()
            }
            ramps = (
                self._ramp(d, i, part) for i, (d, part) in zip(other, shared.items(), strict=True)
            )
            weights = math.prod(np.ix_(*ramps))
            total[:, *within(shared, core).values()] += (
                weights * prediction[:, *within(shared, predicted).values()]
            )
        return total

    def _reaching(self, index: Index, share: float) -> dict[Hashable, slice]:
        """Return a window's core, widened by a share of its side."""
        widths = (int(share * side) for side in self.sides.values())
        return {
            dim: slice(max(edges[i] - width, 0), min(edges[i + 1] + width, edges[-1]))
            for i, width, (dim, edges) in zip(index, widths, self.edges.items(), strict=True)
        }

    def _ramp(self, dim: Hashable, position: int, cells: slice) -> Array:
        """Return a window's weights at some cells along one dimension."""
        edges, width = self.edges[dim], max(int(_OVERLAP * self.sides[dim]), 1e-9)
        centres = np.arange(cells.start, cells.stop) + 0.5
        low = edges[position] if position else -np.inf
        high = edges[position + 1] if position + 2 < len(edges) else np.inf
        ramp = (0.5 + np.minimum(centres - low, high - centres) / (2 * width)).clip(0.0, 1.0)
        return ramp**2 * (3 - 2 * ramp)


def within(
    part: Mapping[Hashable, slice], whole: Mapping[Hashable, slice]
) -> dict[Hashable, slice]:
    """Return the slices `part` of a raster, counted from the start of the enclosing `whole`."""
    return {d: slice(s.start - whole[d].start, s.stop - whole[d].start) for d, s in part.items()}
