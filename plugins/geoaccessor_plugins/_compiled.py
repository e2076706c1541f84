"""Compiling with numba. Import this only when compiled code is to run."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(cache=True, nogil=True)(function)
    except RuntimeError:  # there is nowhere to keep the machine code
        return numba.njit(nogil=True)(function)
