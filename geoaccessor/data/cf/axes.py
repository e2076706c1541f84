"""Finding the x and y coordinates of a Dataset's cells, and converting them to the CRS's unit."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pyproj
import xarray as xr

from geoaccessor.common.errors import DataError, some
from geoaccessor.data.cf import units
from geoaccessor.data.cf.candidates import Kind, Pair, best_pairs
from geoaccessor.data.cf.grid_mapping import (
    declared_crs,
    is_rotated,
    own_grid_mapping,
    true_geographic,
)
from geoaccessor.data.cf.values import decoded
from geoaccessor.data.crs import transform_coordinates

# A grid's x and y may disagree by this many metres with its stored longitudes and latitudes.
# Taking the Earth for a sphere instead of an ellipsoid already makes a difference of 21 km.
_MAX_DISAGREEMENT = 30_000.0


class Axes(NamedTuple):
    """A Dataset's x and y, in the unit of its CRS.

    Attributes
    ----------
    names
        The names of the variables that x and y were read from.
    factors
        The factors by which the stored x and y were multiplied to convert their units.
    unit
        The length in metres of one unit of x and y, if that is known.
    mapping
        The name of the grid mapping that declares the CRS, if there is one.
    """

    x: xr.Variable
    y: xr.Variable
    crs: pyproj.CRS | None
    names: tuple[Hashable, Hashable]
    factors: Sequence[float]
    unit: float | None = None
    mapping: Hashable | None = None


def find_axes(
    data: xr.Dataset, variable_names: Sequence[Hashable], assumed: pyproj.CRS | None
) -> Axes:
    """Find the axes and the CRS of the named variables, or of all variables if none is named.

    If the axes are lengths and the Dataset declares no CRS, they are converted to the unit of the
    `assumed` CRS.
    """
    pairs = best_pairs(data, variable_names)
    if any(not pair.x.size or not pair.y.size for pair in pairs.values()):
        raise DataError("The raster has no cells. Check the direction of its slices.")
    variables = [name for name in variable_names if name in data.variables] or [
        name
        for name, v in data.data_vars.items()
        if any(p.dims <= {*v.dims} for p in pairs.values())
    ]
    native = pairs.get(Kind.ROTATED) or pairs.get(Kind.PLANAR) or pairs.get(Kind.GEOGRAPHIC)
    mapping = own_grid_mapping(data, variables, native and native.names[0])
    axis_unit = native and units.metres(native.x.attrs.get("units"))
    crs = declared_crs(data, mapping, variables, axis_unit or 1.0)
    return _choose_axes(data, pairs, crs, assumed)._replace(mapping=mapping)


def _choose_axes(
    data: xr.Dataset, pairs: dict[Kind, Pair], crs: pyproj.CRS | None, assumed: pyproj.CRS | None
) -> Axes:
    """Choose among the rotated, planar and geographic axes, and convert them to the CRS's unit."""
    planar, degrees = pairs.get(Kind.PLANAR), pairs.get(Kind.GEOGRAPHIC)
    lonlat = None
    if degrees is not None:
        geographic_crs = (
            crs if crs is not None and crs.is_geographic and not is_rotated(crs) else None
        )
        lonlat = _angles(degrees, geographic_crs or true_geographic(crs))
    if is_rotated(crs) and (rotated := pairs.get(Kind.ROTATED, planar)):
        return _cross_checked(_angles(rotated, crs), lonlat, rotated)
    if is_rotated(crs) and degrees is not None and degrees.x.dims != degrees.y.dims:
        raise DataError(
            f"The raster has a rotated pole, so {some(degrees.names)} may be rotated or true. Give "
            "rotated axes the standard names grid_longitude and grid_latitude."
        )
    # If there is no projection, an x and y beside longitude and latitude only number the cells.
    if lonlat is not None and (
        planar is None or (units.horizontal_unit(crs) is None and lonlat.x.ndim)
    ):
        return lonlat
    if planar is not None:
        is_angle = crs is not None and crs.is_geographic
        return _cross_checked(
            _angles(planar, crs) if is_angle else _lengths(planar, crs, assumed), lonlat, planar
        )
    if Kind.ROTATED in pairs:
        raise DataError(
            f"The axes {some(pairs[Kind.ROTATED].names)} are about a rotated pole, but its place "
            "is not given. Keep the grid mapping with the variable, by opening the file with "
            "decode_coords='all', or keep the true longitude and latitude."
        )
    raise DataError(
        f"The raster has no x and y coordinates; it has {some(data.coords, 10) or 'none'}. Name "
        "them x and y, or lon and lat, and give them values with assign_coords."
    )


def _converted(
    pair: Pair, crs: pyproj.CRS | None, factors: list[float], unit: float | None = None
) -> Axes:
    """Return a pair of axes as `Axes`, decoded and multiplied by their unit conversion factors."""
    # No valid range is applied, because one of -180 to 180 is often left over after the longitudes
    # have been shifted.
    factors = [1.0 if abs(factor - 1) < 1e-9 else factor for factor in factors]
    x, y = (
        xr.Variable(stored.dims, np.asarray(decoded(stored).values, dtype=float) * factor)
        for stored, factor in zip(pair[1:], factors, strict=True)
    )
    return Axes(x, y, crs, pair.names, factors, unit)


def _angles(pair: Pair, crs: pyproj.CRS | None) -> Axes:
    """Convert a pair of angular axes from their declared units to the unit of a geographic CRS."""
    assert crs is not None
    factors, crs_unit = [], crs.axis_info[0].unit_conversion_factor
    for name, variable in zip(pair.names, pair[1:], strict=True):
        declared = variable.attrs.get("units")
        in_crs_unit = units.is_absent(declared) or declared == crs.axis_info[0].unit_name
        if (size := crs_unit if in_crs_unit else units.signed_radians(declared)) is None:
            raise _unknown_unit(name, declared, f"an angle, as {crs.name} needs")
        factors.append(size / crs_unit)
    return _converted(pair, crs, factors)


def _lengths(pair: Pair, crs: pyproj.CRS | None, assumed: pyproj.CRS | None) -> Axes:
    """Convert a pair of planar axes from their declared units to the unit of the CRS.

    Without a CRS, the unit is that of the `assumed` CRS, or failing that the axes' own.
    """
    declared = [variable.attrs.get("units") for variable in pair[1:]]
    sizes = [units.metres(unit) or _metres_per_scan_angle(unit, crs) for unit in declared]
    if crs is None and any(sizes) and assumed is not None and assumed.is_geographic:
        raise DataError(
            f"The raster's axes are in {declared[0]}, but it has no CRS and the samples are in "
            "degrees. Declare its CRS with .rio.write_crs(...)."
        )
    target_unit = units.horizontal_unit(crs or assumed) or sizes[0] or sizes[1]
    factors = []
    for name, unit, size in zip(pair.names, declared, sizes, strict=True):
        if size is None and crs is not None and not units.is_absent(unit):
            raise _unknown_unit(name, unit, f"a length, as {crs.name} needs")
        # Units that almost agree count as the same. Files often call the US survey foot a foot, and
        # with a large false easting a conversion would move the cells by metres.
        is_same = not (size and target_unit) or abs(size / target_unit - 1) < 1e-5
        factors.append(size / target_unit if size and target_unit and not is_same else 1.0)
    return _converted(pair, crs, factors, target_unit)


def _metres_per_scan_angle(unit: object, crs: pyproj.CRS | None) -> float | None:
    """Return the metres per unit of a geostationary satellite's scan angle; None for other axes.

    In that projection, an angle in radians is the projected coordinate divided by the satellite's
    height.
    """
    if crs is None or (size := units.radians(unit)) is None:
        return None
    cf = crs.to_cf()
    return (
        size * cf["perspective_point_height"]
        if cf.get("grid_mapping_name") == "geostationary"
        else None
    )


def _cross_checked(native: Axes, lonlat: Axes | None, pair: Pair) -> Axes:
    """Return the grid's `native` axes, after checking them against any longitudes and latitudes.

    The two are compared at a sample of the cells. If they disagree and the native axes only number
    the cells, `lonlat` is returned instead. Any other disagreement is an error.
    """
    if lonlat is None or native.crs is None or lonlat.crs is None or not lonlat.x.ndim:
        return native
    if {*lonlat.x.dims, *lonlat.y.dims} != pair.dims or native.crs.geodetic_crs is None:
        return native
    sizes = dict(native.y.sizes) | dict(native.x.sizes)
    some_cells = {dim: slice(None, None, max(size // 8, 1)) for dim, size in sizes.items()}
    places, expected = (
        np.column_stack([axis.set_dims(sizes).isel(some_cells).values.ravel() for axis in axes[:2]])
        for axes in (native, lonlat)
    )
    converted = transform_coordinates(places, native.crs, lonlat.crs)
    gaps = pyproj.Geod(ellps="WGS84").inv(*converted.T, *expected.T)[2]
    if not (gaps > _MAX_DISAGREEMENT).any():
        return native
    if all(np.isin(np.diff(np.unique(axis.values)), 1).all() for axis in native[:2]):
        return lonlat  # The native axes only number the cells.
    raise DataError(
        f"Under the raster's CRS, {some(pair.names)} lie up to {np.nanmax(gaps) / 1e3:,.0f} km "
        "from its own longitudes and latitudes. Correct the CRS or the axes' units, or drop the "
        "wrong pair."
    )


def _unknown_unit(name: Hashable, unit: object, needed: str) -> DataError:
    return DataError(
        f"The axis {name!r} is in {unit!r}, which is not {needed}. Correct its attribute 'units', "
        "or the CRS with .rio.write_crs(...)."
    )
