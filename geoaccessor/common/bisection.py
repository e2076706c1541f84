"""Finding many roots at once."""

from collections.abc import Callable

import numpy as np

from geoaccessor.common.typing import Array


def bisect(is_low: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """Where `is_low` stops being true, between the two ends of each of some intervals."""
    for _ in range(steps):
        under = is_low(middle := (low + high) / 2)
        low, high = np.where(under, middle, low), np.where(under, high, middle)
    return (low + high) / 2
