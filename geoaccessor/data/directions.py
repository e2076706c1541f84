"""Steps and bearings between places, on a plane or on the globe."""

import numpy as np
import pyproj

from geoaccessor.common.typing import Array
from geoaccessor.data.crs import full_turn, wrap_longitudes


def offsets(a: Array, b: Array, crs: pyproj.CRS | None) -> tuple[Array, Array]:
    """Eastward and northward steps. On the globe both are in degrees of latitude."""
    east, north = b[..., 0] - a[..., 0], b[..., 1] - a[..., 1]
    if crs is not None and crs.is_geographic:
        turn = full_turn(crs)
        east = wrap_longitudes(east, 0.0, turn) * np.cos((a[..., 1] + b[..., 1]) * np.pi / turn)
    return east, north


def bearings(a: Array, b: Array, crs: pyproj.CRS | None) -> Array:
    return np.degrees(np.arctan2(*offsets(a, b, crs)))
