"""White noise for some of the realisations of a simulation."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from geoaccessor.common.threads import slices
from geoaccessor.common.typing import Array

# About this many random numbers are held at a time, before the unwanted realisations are dropped.
_NUMBERS_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class Noise:
    """Standard normal numbers for the `wanted` ones among `total` realisations.

    The numbers of all the realisations are drawn, and the others are dropped. A realisation
    therefore gets the same numbers however the work is split. Each realisation has `width` columns,
    such as one for each replicate.
    """

    rng: np.random.Generator
    total: int
    wanted: range
    width: int = 1

    @property
    def columns(self) -> int:
        return len(self.wanted) * self.width

    def of_width(self, width: int) -> Self:
        return replace(self, width=width)

    def __call__(self, *shape: int) -> Array:
        """Return an array of shape `(*shape, columns)`, with one realisation after another."""
        result, drawn = np.empty((math.prod(shape), self.columns)), self.total * self.width
        kept = slice(self.wanted.start * self.width, self.wanted.stop * self.width)
        for rows in slices(len(result), _NUMBERS_AT_ONCE // max(drawn, 1)):
            result[rows] = self.rng.standard_normal((rows.stop - rows.start, drawn))[:, kept]
        return result.reshape(*shape, self.columns)
