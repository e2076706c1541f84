"""Converting sites and bounds to the CRS of a shoreline, whose longitudes may wrap round."""

from collections.abc import Sequence

import geopandas as gpd
import numpy as np
import pyproj
import shapely

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._projection import full_turn


def in_crs_of(shapes: gpd.GeoSeries, xy: Array, crs: pyproj.CRS | None) -> Array:
    """Transform points from `crs` to the shapes' CRS, dropping those that cannot be transformed.

    Longitudes are shifted by whole turns, so that they have no jump among the points and lie close
    to the shapes' longitudes.
    """
    xy = np.array(ga.Sites(coordinates=xy[:, :2], crs=crs).to_crs(shapes.crs).coordinates)
    xy = xy[np.isfinite(xy).all(axis=1)]
    if (turn := full_turn(shapes.crs)) and len(xy):
        around = np.sort(xy[:, 0] % turn)
        first = around[(np.diff(around, append=around[0] + turn).argmax() + 1) % len(around)]
        xy[:, 0] = first + (xy[:, 0] % turn - first) % turn
        middle = (xy[:, 0].min() + xy[:, 0].max()) / 2
        xy[:, 0] -= turn * np.round((middle - shapes.total_bounds[::2].mean()) / turn)
    return xy


def window_of(
    bounds: Sequence[float], crs: pyproj.CRS | None, shapes: gpd.GeoSeries
) -> shapely.Polygon:
    """Convert bounds in the samples' CRS to a polygon in the shapes' CRS."""
    west, south, east, north = bounds
    east += full_turn(crs) if east < west else 0.0
    if east < west or (full_turn(crs) and max(-south, north) > full_turn(crs) / 4):
        raise ga.InvalidModelError(
            f"bounds must be (xmin, ymin, xmax, ymax) in the samples' CRS, not {bounds!r}."
        )
    box = shapely.box(west, south, east, north)
    if full_turn(crs) and full_turn(shapes.crs) and east - west > 0.9 * full_turn(crs):
        return box
    outline = shapely.get_coordinates(shapely.segmentize(box, box.length / 200))
    return shapely.Polygon(in_crs_of(shapes, outline, crs))


def repeated(area: shapely.Geometry, turn: float, window: shapely.Geometry) -> shapely.Geometry:
    """Return the area joined with its copies one turn east and west, if those reach the window."""
    west, _, east, _ = area.bounds
    shifts = [
        s
        for s in (-turn, turn)
        if s and west + s < window.bounds[2] and east + s > window.bounds[0]
    ]
    copies = [shapely.transform(area, lambda xy, s=s: xy + np.array([s, 0])) for s in shifts]
    return shapely.union_all([area, *copies], grid_size=1e-9) if copies else area
