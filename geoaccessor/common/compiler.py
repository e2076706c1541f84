"""Compiling with numba. Import this only when compiled code is to run.

Users must wait for the compiler on first use. To keep that wait short, compiled code uses only
plain loops over numbers. Assigning an array to a slice adds seconds of compiling, and each NumPy
function adds up to half a second.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import event

from geoaccessor.common.progress import announce


class _Notice(event.Listener):
    """Tells the user, once, that the wait for the compiler has begun."""

    is_due = True

    def on_start(self, started: event.Event) -> None:
        function = started.data["dispatcher"].py_func
        if self.is_due and str(function.__module__).startswith("geoaccessor"):
            self.is_due = False
            announce(
                "Compiling code for this kind of job. This takes up to twenty seconds, once after "
                "each installation."
            )

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


def compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a `numba.njit` decorator that caches machine code on disk, if a folder is writable."""
    options["no_cfunc_wrapper"] = True  # No C code calls these functions.

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # For example, the installation is read-only and there is no home.
            return numba.njit(**options)(function)

    return decorate


@numba.njit(inline="always")
def filled(shape: Any, value: Any, kind: Any) -> Any:
    """Return `np.full(shape, value, kind)`, which takes several times as long to compile."""
    array = np.empty(shape, kind)
    array[:] = value
    return array
