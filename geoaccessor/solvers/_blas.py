"""BLAS's triangular product, called so that other Python threads can run meanwhile.

`scipy.linalg.blas` holds the interpreter lock. The same routine in `scipy.linalg.cython_blas`,
called through ctypes, does not.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np

from geoaccessor.common.typing import Array


def multiply_rows(rows: Array, upper: Array) -> None:
    """Overwrite `rows`, in C order, with `rows @ upper`, which is triangular in Fortran order."""
    count, size = rows.shape
    laid_out = rows.flags.c_contiguous and upper.flags.f_contiguous and upper.shape == (size, size)
    if not (laid_out and rows.dtype == upper.dtype == np.float64):
        raise ValueError("BLAS would read these arrays wrongly.")
    n, m, one = (
        ctypes.byref(v) for v in (ctypes.c_int(size), ctypes.c_int(count), ctypes.c_double(1))
    )
    _dtrmm()(b"L", b"U", b"T", b"N", n, m, one, upper.ctypes.data, n, rows.ctypes.data, n)


@cache
def _dtrmm() -> Any:
    from scipy.linalg import cython_blas

    capsule, api = cython_blas.__pyx_capi__["dtrmm"], ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = address_of(("PyCapsule_GetPointer", api))(capsule, name_of(capsule))
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 11)(address)
