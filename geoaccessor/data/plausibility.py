"""Warnings about coordinates that are usable, but are probably not what the user meant."""

from functools import lru_cache

import numpy as np
import pyproj
import scipy

from geoaccessor.common.errors import DataWarning, warn
from geoaccessor.common.typing import Array
from geoaccessor.data.cf.units import declared_height_unit, horizontal_unit
from geoaccessor.data.crs import (
    full_turn,
    is_geographic,
    longitude_span,
    require_in_range,
    transform_coordinates,
    wrap_longitudes,
)
from geoaccessor.data.directions import offsets, straight_coordinates
from geoaccessor.data.sites import Sites

# Targets count as far away if their gap from the samples is this many times the samples' extent.
_FAR = 50.0
# The limit is lower for longitude and latitude, because the globe has little room for such gaps.
_FAR_ON_THE_GLOBE = 10.0
# It is lower still if only one of the targets and the samples has a CRS.
_FAR_WITHOUT_A_CRS = 3.0
# At most this many outlying sites are reported as strays.
_MOST_STRAYS = 3
# A stray is this many times as far from the centre as any other site. A smaller ratio would flag
# the remote station of a real network.
_STRAY = 30.0
# A much smaller ratio is enough for sites at (0, 0), which often stands for a missing position.
_STRAY_AT_ORIGIN = 3.0
# A projection may scale lengths by this factor without a warning. National grids stretch lengths
# by 0.1%, and maps of a continent by up to 7%.
_MOST_STRETCH = 1.1
# Two neighbouring samples count as stacked if the slope between them is steeper than this.
_STEEP = 3.0
# The warning needs more than this share of the samples to be stacked, which no terrain explains.
_STACKED_SHARE = 0.25


def check_targets(
    box: tuple[float, float, float, float], crs: pyproj.CRS | None, samples: Sites, undeclared: bool
) -> None:
    """Warn if the targets lie far from all the samples, or seem to have x and y swapped.

    `box` is the targets' bounding box in `crs`, and it is an error if that is out of range for the
    CRS. `undeclared` says that only one of the targets and the samples has a CRS.
    """
    corners = np.reshape(box, (2, 2))
    if np.isnan(corners).any():
        return
    require_in_range(corners, crs)
    probes = np.stack(np.meshgrid(*np.linspace(corners[0], corners[1], 9).T), axis=-1).reshape(
        -1, 2
    )
    if crs is not None and samples.crs is not None:
        _warn_of_height_units(crs, samples)
        probes = transform_coordinates(probes, crs, samples.crs)
    if np.isnan(probes).any():  # The targets reach beyond the domain of the samples' CRS.
        return
    places = samples.coordinates[:, :2]
    gap = _relative_gap(probes, places, samples.crs)
    far = _FAR_ON_THE_GLOBE if is_geographic(samples.crs) else _FAR
    if gap > 0.5 and _relative_gap(probes, places[:, ::-1], samples.crs) <= 0:
        warn(
            "The targets lie far from all samples, but would lie among them with x and y swapped. "
            "Longitude or easting must come first.",
            DataWarning,
        )
    elif gap > (_FAR_WITHOUT_A_CRS if undeclared else far):
        cause = "One of them has no CRS, so nothing was converted. " if undeclared else ""
        warn(
            f"The targets lie far from all samples. {cause}Check their CRSs, and that bounds and a "
            "plain Shapely mask are in that of the samples.",
            DataWarning,
        )


def warn_of_stray_sites(sites: Sites) -> None:
    """Warn if a few sites lie much farther from the centre than all the others do."""
    if len(sites) < 10:
        return
    places = sites.coordinates[:, :2]
    typical = places[np.argmin(np.abs(places - np.median(places, axis=0)).sum(axis=1))]
    radii = np.hypot(*offsets(typical, places, sites.crs))
    # Take the distinct radii, because a stray site may have many rows.
    farthest = np.unique(radii)[::-1]
    at_origin = np.abs(places).sum(axis=1) == 0
    for count in range(min(_MOST_STRAYS, len(farthest) // 8), 0, -1):
        stray = radii > farthest[count]
        if (
            farthest[count - 1]
            > (_STRAY_AT_ORIGIN if at_origin[stray].all() else _STRAY) * farthest[count]
        ):
            cause = (
                "a missing position is often written (0, 0)"
                if at_origin[stray].any()
                else "check their coordinates"
            )
            warn(
                f"Rows {sites.name_rows(stray)} lie far from all the others; {cause}. They stretch "
                "the default grid and the search for the range, so drop them if they are wrong.",
                DataWarning,
            )
            return


def warn_of_ignored_heights(sites: Sites, heights: Array, replicates: Array | None) -> None:
    """Warn that z is ignored if many rows are stacked above each other, as in boreholes.

    A row counts as stacked if it lies much farther above or below one of its nearest neighbours
    than beside it. Only the largest replicate is examined.
    """
    rows = np.arange(len(sites))
    if replicates is not None:
        rows = rows[replicates == np.bincount(replicates).argmax()]
    if len(rows) < 3:
        return
    places, probes = (
        straight_coordinates(sites.coordinates[rows], sites.crs),
        slice(None, None, len(rows) // 1_000 + 1),
    )
    gaps, near = scipy.spatial.KDTree(places).query(places[probes], 3)
    rises = np.abs(heights[rows][near] - heights[rows][probes, None])
    if (rises > _STEEP * gaps).any(axis=1).mean() > _STACKED_SHARE:
        warn(
            "The points' z is ignored, though it is what tells many rows apart, as down boreholes. "
            "To use it, pass use_z=True to fit or variogram, in a projected CRS; a fit then does "
            "best with distance='anisotropic' or auto=True. Otherwise drop z with force_2d.",
            DataWarning,
        )


def warn_of_stretch(sites: Sites) -> None:
    """Warn if the projection distorts lengths at the sites by more than `_MOST_STRETCH`.

    This matters for a distance that treats the coordinates as planar.
    """
    if sites.crs is None or not sites.crs.is_projected:
        return
    places = sites.coordinates[:: max(len(sites) // 50, 1), :2]
    try:
        longitude, latitude = transform_coordinates(places, sites.crs, pyproj.CRS(4326)).T
        factors = _projection(sites.crs).get_factors(longitude, latitude)
    except (pyproj.exceptions.ProjError, ValueError):  # PROJ cannot tell, as on another planet
        return
    area, usable = sites.crs.area_of_use, np.isfinite(factors.tissot_semimajor)
    # Sites outside the CRS's area of use are skipped, because the CRS is then probably just a
    # placeholder for plain planar coordinates.
    if area is not None:
        width = (area.east - area.west) % 360 or 360
        usable &= (
            ((longitude - area.west) % 360 <= width)
            & (latitude >= area.south)
            & (latitude <= area.north)
        )
    if not usable.any():
        return
    most = np.asarray(factors.tissot_semimajor)[usable].max()
    least = np.asarray(factors.tissot_semiminor)[usable].min()
    if max(most, 1 / least) > _MOST_STRETCH:
        scale = most if most > 1 / least else least
        warn(
            f"At the samples, {sites.crs.name} shows lengths at up to {scale:.2g} "
            "times their true size, and ranges and cell sizes with them. Convert to a local CRS, "
            "such as the one that estimate_utm_crs gives, or fit with distance='chordal'.",
            DataWarning,
        )


@lru_cache(maxsize=8)
def _projection(crs: pyproj.CRS) -> pyproj.Proj:
    return pyproj.Proj(crs.sub_crs_list[0] if crs.is_compound else crs)


def _relative_gap(targets: Array, places: Array, crs: pyproj.CRS | None) -> float:
    """Return the gap between the bounding boxes of two sets of points, over the second's extent.

    The result is not positive if the boxes overlap.
    """
    low, high, targets = places.min(axis=0), places.max(axis=0), targets.copy()
    if crs is not None and crs.is_geographic:
        low[0], high[0] = longitude_span(places[:, 0], full_turn(crs))
        targets[:, 0] = wrap_longitudes(targets[:, 0], (low[0] + high[0]) / 2, full_turn(crs))
    gap = np.maximum(targets.min(axis=0) - high, low - targets.max(axis=0)).max()
    return float(gap / ((high - low).max() or np.inf))


def _warn_of_height_units(crs: pyproj.CRS, samples: Sites) -> None:
    """Warn if the targets' CRS has another unit than the samples', and declares none for z."""
    steps = {horizontal_unit(crs), horizontal_unit(samples.crs)} - {None}
    if samples.coordinates.shape[1] > 2 and len(steps) > 1 and not declared_height_unit(crs):
        warn(
            "The targets' CRS has another unit than the samples', and none for heights, so z is "
            "taken as it is. Give it in the samples' unit, or declare a compound CRS such as "
            "'EPSG:26918+5703'.",
            DataWarning,
        )
