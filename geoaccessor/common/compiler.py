"""Compiling with numba. Import this only when compiled code is to run."""

from collections.abc import Callable
from typing import Any

import numba


def compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator that keeps the machine code on disk, if there is anywhere to write it."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # as in a read-only installation with no home
            return numba.njit(**options)(function)

    return decorate
