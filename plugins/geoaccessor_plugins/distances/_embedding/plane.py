"""Bringing shorelines and lines from any CRS into a plane where lengths can be measured."""

from typing import Any, NamedTuple, Self

import geopandas as gpd
import numpy as np
import pyproj
import shapely

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._projection import equidistant_about

# Degrees from the centre at which the local projection stretches lengths by 2%.
_WIDE = 20.0


class Plane(NamedTuple):
    """Where lengths are measured.

    Attributes
    ----------
    crs
        The samples' CRS if that is projected, or else a local projection in metres.
    assumed
        The CRS in which sites without one are taken to be.
    origin
        Taken off all coordinates, to keep their digits for the geometry.
    """

    crs: pyproj.CRS | None
    assumed: pyproj.CRS | None
    origin: Array

    @classmethod
    def around(cls, shapes: gpd.GeoSeries, samples_crs: pyproj.CRS | None) -> Self:
        crs = assumed = samples_crs or shapes.crs
        west, south, east, north = shapes.total_bounds
        centre = np.array([[west + east, south + north]]) / 2
        if crs is not None and crs.is_geographic:
            crs = _local_projection(shapes, centre)
        middle = ga.Sites(coordinates=centre, crs=shapes.crs).to_crs(crs)
        return cls(crs, assumed, middle.coordinates[0])

    def points(self, xy: Array, crs: pyproj.CRS | None) -> Array:
        sites = ga.Sites(coordinates=xy, crs=crs or self.assumed)
        return sites.to_crs(self.crs).coordinates - self.origin

    def shapes(self, shapes: gpd.GeoSeries) -> Array:
        geometry = shapes.to_numpy()
        if shapes.crs != self.crs:
            # An edge that is straight in its own CRS is a curve in another.
            west, south, east, north = shapes.total_bounds
            geometry = shapely.segmentize(geometry, max(east - west, north - south) / 100)
        moved = shapely.transform(geometry, lambda xy: self._vertices(xy, shapes.crs))
        return shapely.remove_repeated_points(moved)

    def _vertices(self, xy: Array, crs: pyproj.CRS | None) -> Array:
        if not np.isfinite(moved := self.points(xy, crs)).all():
            raise ga.DataError(
                "The distance's geometry reaches beyond the area of the samples' CRS. Check that "
                "both declare the right CRS, and clip the geometry to the region of the samples."
            )
        return moved


def read_shapes(given: Any, option: str) -> gpd.GeoSeries:
    """The geometry of a table, of one Shapely shape or of a list of them."""
    if isinstance(given, gpd.GeoDataFrame) and given.active_geometry_name in given:
        given = given.geometry
    shapes = np.asarray(given, dtype=object).ravel()
    if not shapely.is_valid_input(shapes).all():
        raise ga.DataError(
            f"{option} must be a GeoDataFrame, a GeoSeries or Shapely geometry, not "
            f"{type(given).__name__}. Read a file with geopandas.read_file first."
        )
    return gpd.GeoSeries(shapes, crs=getattr(given, "crs", None))


def unwrapped(shapes: gpd.GeoSeries, crs: pyproj.CRS | None, option: str) -> gpd.GeoSeries:
    """The shapes, in `crs` if they have none, and without a seam at 180° of longitude."""
    crs, geometry = shapes.crs or crs, shapely.force_2d(shapes.to_numpy())
    xy = shapely.get_coordinates(geometry)
    if not np.isfinite(xy).all():
        raise ga.DataError(f"{option} has coordinates that are not finite. Drop those shapes.")
    if crs is not None and crs.is_geographic and len(xy):
        turn = 360 / degrees_per_unit(crs)
        if (np.abs(xy) > (2 * turn, turn / 4)).any():
            raise ga.DataError(
                f"{option} is taken to be in {crs.name}, but is out of range for longitude and "
                "latitude. Pass it as a GeoSeries that declares its true CRS, longitude first."
            )
        turns = np.round((xy[:, 0] - xy[0, 0]) / turn)
        xy[:, 0] -= turn * turns
        if np.ptp(xy[:, 0]) >= turn / 2 or np.ptp(turns) > 1 or _girdles(geometry, turn):
            raise ga.DataError(
                f"{option} spans half the longitudes or more, and lengths are measured on a flat "
                "map. Clip it to the region of the samples; round a pole, convert both to a polar "
                "projection with to_crs."
            )
        geometry = shapely.set_coordinates(geometry.copy(), xy)
    return gpd.GeoSeries(geometry, crs=crs)


def degrees_per_unit(crs: pyproj.CRS) -> float:
    return round(np.degrees(crs.axis_info[0].unit_conversion_factor), 12)


def _girdles(geometry: Array, turn: float) -> bool:
    """Whether an edge goes right round the globe, which wrapping would shrink to nothing."""
    xy, owner = shapely.get_coordinates(shapely.get_parts(geometry), return_index=True)
    return bool(((np.abs(np.diff(xy[:, 0])) >= turn) & (np.diff(owner) == 0)).any())


def _local_projection(shapes: gpd.GeoSeries, centre: Array) -> pyproj.CRS:
    geographic = shapes.crs.geodetic_crs
    places = np.vstack([centre, shapely.get_coordinates(shapes.to_numpy())])
    places = ga.Sites(coordinates=places, crs=shapes.crs).to_crs(geographic).coordinates
    longitude, latitude = (places * degrees_per_unit(geographic)).T
    east = ((longitude - longitude[0] + 180) % 360 - 180) * np.cos(np.radians(latitude))
    if (reach := np.hypot(east, latitude - latitude[0]).max()) > _WIDE:
        ga.warn(
            f"The distance's geometry reaches {reach:.0f}° from its centre, and lengths are "
            "measured on a flat map, which stretches them by over 2% at the rim. Clip it to the "
            "region of the samples if you can."
        )
    return equidistant_about((longitude[0] + 180) % 360 - 180, latitude[0], geographic)
