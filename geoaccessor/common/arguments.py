"""Reading the numbers that options take."""

from collections.abc import Sized

import numpy as np

from geoaccessor.common.errors import GeostatError
from geoaccessor.common.typing import Array, Seed


def as_numbers(option: str, given: object) -> Array:
    """A number or a flat list of them, as a one-dimensional array."""
    try:
        numbers = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        numbers = np.array([np.nan])
    if numbers.ndim > 1 or np.isnan(numbers).any() or isinstance(given, str):
        raise GeostatError(f"{option} must be a number or a list of numbers, not {given!r}.")
    return numbers


def as_number(option: str, given: object) -> float:
    if not (isinstance(given, int | float | np.number) or getattr(given, "ndim", None) == 0):
        raise GeostatError(f"{option} must be a number, not {given!r}.")
    return float(as_numbers(option, given)[0])


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise GeostatError(
            f"seed must be a whole number from 0 up, a NumPy Generator or None, not {seed!r}."
        ) from error


def require_flags(**options: object) -> None:
    for option, given in options.items():
        if isinstance(given, Sized) and not isinstance(given, str):
            raise GeostatError(f"{option} must be True or False, not a {type(given).__name__}.")
