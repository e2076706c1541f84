"""BLAS and LAPACK routines, called in a way that lets other Python threads run meanwhile.

`scipy.linalg.blas` holds the interpreter lock. The same routines in `scipy.linalg.cython_blas` do
not, when they are called through ctypes. Our matrices are lower triangles in C order, which LAPACK
reads as upper triangles in Fortran order.
"""

import ctypes
import importlib
from collections.abc import Callable
from functools import cache

import numpy as np

from geoaccessor.common.threads import slices
from geoaccessor.common.typing import Array


def cholesky(matrix: Array) -> bool:
    """Overwrite the lower triangle with `L`, where `L L' = matrix`. Return whether `L` exists."""
    _require_laid_out(matrix, matrix)
    size, failed = _int(len(matrix)), ctypes.c_int()
    _routine("lapack", "dpotrf", 5)(b"U", size, matrix.ctypes.data, size, ctypes.byref(failed))
    return not failed.value


def inverted(lower: Array) -> Array:
    """Overwrite a lower triangle with its inverse, and return it with zeros above the diagonal."""
    _require_laid_out(lower, lower)
    size, failed = _int(len(lower)), ctypes.byref(ctypes.c_int())
    _routine("lapack", "dtrtri", 6)(b"U", b"N", size, lower.ctypes.data, size, failed)
    return np.tril(lower)


def gram(lower: Array) -> Array:
    """Overwrite a lower triangle `L` with the whole symmetric matrix `L'L`, and return that."""
    _require_laid_out(lower, lower)
    size, failed = _int(len(lower)), ctypes.byref(ctypes.c_int())
    _routine("lapack", "dlauum", 5)(b"U", size, lower.ctypes.data, size, failed)
    for rows in slices(len(lower), 256):
        lower[: rows.start, rows] = lower[rows, : rows.start].T
        lower[rows, rows] = np.tril(lower[rows, rows]) + np.tril(lower[rows, rows], -1).T
    return lower


def multiply_rows(rows: Array, lower: Array) -> None:
    """Overwrite each row `r` with `lower @ r`."""
    _triangular("dtrmm", rows, lower)


def solve_rows(rows: Array, lower: Array) -> None:
    """Overwrite each row `r` with `lower⁻¹ @ r`."""
    _triangular("dtrsm", rows, lower)


def _triangular(name: str, rows: Array, lower: Array) -> None:
    """Call `dtrmm` or `dtrsm`, which take the same arguments, on `rows` in place."""
    _require_laid_out(rows, lower)
    size, count, one = _int(len(lower)), _int(len(rows)), ctypes.byref(ctypes.c_double(1))
    routine = _routine("blas", name, 11)
    routine(
        b"L", b"U", b"T", b"N", size, count, one, lower.ctypes.data, size, rows.ctypes.data, size
    )


def _require_laid_out(rows: Array, lower: Array) -> None:
    """Refuse arrays whose shape, order or type would make BLAS read the wrong memory."""
    in_order = rows.flags.c_contiguous and lower.flags.c_contiguous
    if not (
        in_order and lower.shape == (rows.shape[1],) * 2 and rows.dtype == lower.dtype == float
    ):
        raise ValueError("BLAS would read these arrays wrongly.")


def _int(number: int) -> object:
    """Return a pointer to an integer, which is how Fortran takes its arguments."""
    return ctypes.byref(ctypes.c_int(number))


@cache
def _routine(library: str, name: str, arguments: int) -> Callable[..., None]:
    """Return one of SciPy's Cython routines as a ctypes function that takes only pointers."""
    module = importlib.import_module(f"scipy.linalg.cython_{library}")
    capsule, api = module.__pyx_capi__[name], ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = address_of(("PyCapsule_GetPointer", api))(capsule, name_of(capsule))
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)
