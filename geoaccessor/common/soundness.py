"""Basic checks that the contents of a loaded model file are not damaged."""

from collections.abc import Hashable

import numpy as np

# Numbers beyond this would overflow when they are squared and summed.
HUGE = 1e150


def are_numbers(array: object, shape: tuple[int, ...]) -> bool:
    """Whether something is an array of floats of a given shape, all finite and none huge."""
    if not (isinstance(array, np.ndarray) and array.dtype == float and array.shape == shape):
        return False
    return bool((np.abs(array) < HUGE).all())


def require_sound(holds: object, part: Hashable) -> None:
    """Raise a `ValueError`, which the loader reports as a damaged file, unless a check holds."""
    if not holds:
        raise ValueError(f"something is wrong with {part}")
