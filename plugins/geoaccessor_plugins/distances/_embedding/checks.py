"""Checks of a state that may come from a file. Compiled loops trust every index that they get."""

import numpy as np


def require_array(
    array: object, shape: tuple[int, ...], kinds: str, low: float = -1e150, high: float = 1e150
) -> None:
    """An array of a shape and of NumPy's `kinds`, from `low` up to but without `high`."""
    if not (isinstance(array, np.ndarray) and array.shape == shape and array.dtype.kind in kinds):
        raise ValueError(f"an array of the distance is not of shape {shape}, or of the wrong type")
    if array.dtype.kind == "f" and array.dtype != float:
        raise ValueError("an array of the distance is not in double precision")
    if not ((array >= low) & (array < high)).all():
        raise ValueError(f"an array of the distance is not within {low:g} and {high:g}")
