"""Projecting shorelines and lines from any CRS into a plane where lengths can be measured."""

from typing import Any, NamedTuple, Self

import geopandas as gpd
import numpy as np
import pyproj
import scipy
import shapely

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._projection import degrees_per_unit, equidistant_about, full_turn
from geoaccessor_plugins.distances.chordal import Chordal

# A geometry is "wide" if it reaches more than this many degrees from its centre. At that distance,
# the local projection stretches lengths by 2%.
_WIDE = 20.0
# The largest scale error at which the geometry's projection is used as the plane, if the samples
# are in the same CRS.
_STRETCH_OF_BOTH = 0.1
# The same limit if the samples are in another CRS.
_STRETCH_OF_ONE = 0.002


class Plane(NamedTuple):
    """The coordinate system in which lengths are measured.

    It is chosen to suit the geometry, and need not be the samples' CRS.

    Attributes
    ----------
    crs
        The geometry's projection or a local one. For the whole globe, it is longitude and latitude.
    assumed
        The samples' CRS. Sites that have no CRS are assumed to be in it.
    origin
        The point that is subtracted from all coordinates, to preserve their precision.
    scale
        The factor that converts lengths to the unit of the samples' CRS.
    """

    crs: pyproj.CRS | None
    assumed: pyproj.CRS | None
    origin: Array
    scale: float = 1.0

    @classmethod
    def around(cls, shapes: gpd.GeoSeries, samples_crs: pyproj.CRS | None) -> Self:
        """Choose a plane that is centred on the shapes.

        The shapes' own projection is used if it distorts lengths little. Otherwise a local
        projection is made, except that wide shapes take the samples' CRS if that is projected.
        """
        crs, assumed = shapes.crs, samples_crs or shapes.crs
        if crs is not None and assumed is not None and not _is_flat_enough(shapes, assumed):
            use_samples_crs = is_wide(shapes) and not assumed.is_geographic
            crs = assumed if use_samples_crs else _local_projection(shapes)
        middle = ga.Sites(coordinates=_centre(shapes), crs=shapes.crs).to_crs(crs)
        return cls(
            crs, assumed, middle.coordinates[0], _metres_per_unit(crs) / _metres_per_unit(assumed)
        )

    @classmethod
    def of_globe(cls, shapes: gpd.GeoSeries, samples_crs: pyproj.CRS | None) -> Self:
        """Make a longitude and latitude "plane", for shapes in degrees that no flat map suits."""
        return cls(shapes.crs, samples_crs or shapes.crs, _centre(shapes)[0] * [1, 0])

    @property
    def is_globe(self) -> bool:
        return self.crs is not None and self.crs.is_geographic

    def saved(self) -> tuple[Any, ...]:
        """Return the fields as a tuple for the state, leaving out a `scale` of 1."""
        return tuple(self)[: 3 if self.scale == 1 else 4]

    def points(self, xy: Array, crs: pyproj.CRS | None) -> Array:
        """Transform coordinates to the plane from `crs`, which defaults to the samples' CRS."""
        sites = ga.Sites(coordinates=xy, crs=crs or self.assumed)
        moved = (sites.to_crs(self.crs).coordinates - self.origin) * self.scale
        if self.is_globe:
            moved[:, 0] -= 360 * np.round(moved[:, 0] / 360)
        return moved

    def shapes(self, shapes: gpd.GeoSeries) -> Array:
        """Transform shapes to the plane, and return them as an array of Shapely geometries."""
        geometry = shapes.to_numpy()
        if shapes.crs != self.crs and len(shapes):
            # Add vertices first, because an edge that is straight in one CRS is curved in another.
            west, south, east, north = shapes.total_bounds
            geometry = shapely.segmentize(geometry, max(east - west, north - south) / 100)
        moved = shapely.transform(geometry, lambda xy: self._vertices(xy, shapes.crs))
        return shapely.remove_repeated_points(moved)

    def _vertices(self, xy: Array, crs: pyproj.CRS | None) -> Array:
        """Transform vertices to the plane, and raise an error if any cannot be projected."""
        if not np.isfinite(moved := self.points(xy, crs)).all():
            raise ga.DataError(
                "The distance's geometry reaches beyond the area of the samples' CRS. Check that "
                "both declare the right CRS, and clip the geometry to the region of the samples."
            )
        return moved


def read_shapes(source: Any, option: str) -> gpd.GeoSeries:
    """Return a GeoSeries from a GeoDataFrame, a GeoSeries, or one or more Shapely geometries."""
    if isinstance(source, gpd.GeoDataFrame) and source.active_geometry_name in source:
        source = source.geometry
    shapes = np.asarray(source, dtype=object).ravel()
    if not shapely.is_valid_input(shapes).all():
        raise ga.DataError(
            f"{option} must be a GeoDataFrame, a GeoSeries or Shapely geometry, not "
            f"{type(source).__name__}. Read a file with geopandas.read_file first."
        )
    return gpd.GeoSeries(shapes, crs=getattr(source, "crs", None))


def read_lines(source: Any, crs: pyproj.CRS | None) -> gpd.GeoSeries:
    """Return the single lines of positive length that make up `source`.

    Each line is indexed by the position of the row that it comes from.
    """
    shapes = unwrapped(read_shapes(source, "lines"), crs, "lines")
    shapes = shapes[shapely.get_num_coordinates(shapes.to_numpy()) > 0]
    if others := set(shapes.geom_type) - {"LineString", "MultiLineString", "LinearRing"}:
        raise ga.DataError(
            f"lines must hold lines alone, but has a {' and a '.join(sorted(others))}. Drop those "
            "rows. For polygons of water or land, use the water distance."
        )
    shapes = shapes.explode(index_parts=False)
    shapes = shapes[shapely.length(shapes.to_numpy()) > 0]
    if not len(shapes):
        raise ga.DataError("lines holds no line with a length. Check what was read or selected.")
    return shapes


def unwrapped(shapes: gpd.GeoSeries, crs: pyproj.CRS | None, option: str) -> gpd.GeoSeries:
    """Return the shapes as `without_seam` does, but raise an error if they are too wide."""
    if (seamless := without_seam(shapes, crs, option)) is None:
        raise ga.DataError(
            f"{option} spans half the longitudes or more, and lengths are measured on a flat "
            "map. Clip it to the region of the samples; round a pole, convert both to a polar "
            "projection with to_crs."
        )
    return seamless


def without_seam(
    shapes: gpd.GeoSeries, crs: pyproj.CRS | None, option: str
) -> gpd.GeoSeries | None:
    """Return the shapes in two dimensions, with longitudes that do not jump at 180°.

    Shapes without a CRS are taken to be in `crs`. Return None if the shapes reach half way round
    the globe or farther.
    """
    crs, geometry = shapes.crs or crs, shapely.force_2d(shapes.to_numpy())
    xy = shapely.get_coordinates(geometry)
    if not np.isfinite(xy).all():
        raise ga.DataError(f"{option} has coordinates that are not finite. Drop those shapes.")
    if crs is not None and (turn := full_turn(crs)) and len(xy):
        if (np.abs(xy) > (2 * turn, turn / 4)).any():
            raise ga.DataError(
                f"{option} is taken to be in {crs.name}, but is out of range for longitude and "
                "latitude. Declare its true CRS, as with set_crs or rio.write_crs, longitude first."
            )
        turns = np.round((xy[:, 0] - xy[0, 0]) / turn)
        xy[:, 0] -= turn * turns
        if np.ptp(xy[:, 0]) >= turn / 2 or np.ptp(turns) > 1 or _circles_globe(geometry, turn):
            return None
        geometry = shapely.set_coordinates(geometry.copy(), xy)
    return gpd.GeoSeries(geometry, crs=crs)


def _circles_globe(geometry: Array, turn: float) -> bool:
    """Return whether an edge spans all longitudes, so that wrapping would collapse it."""
    xy, owner = shapely.get_coordinates(shapely.get_parts(geometry), return_index=True)
    return bool(((np.abs(np.diff(xy[:, 0])) >= turn) & (np.diff(owner) == 0)).any())


def is_wide(shapes: gpd.GeoSeries) -> bool:
    """Return whether the shapes cover too much of the globe for a flat map to be to scale."""
    return (
        shapes.crs is not None
        and shapes.crs.geodetic_crs is not None
        and _angular_radius(shapes) > _WIDE
    )


def warn_if_cut(shapes: gpd.GeoSeries) -> None:
    """Warn if the shapes lie on both sides of the meridian at which a world projection is cut.

    Such a map shows that meridian at both of its edges, and no path can pass from one to the other.
    """
    if not is_wide(shapes) or shapes.crs.is_geographic:
        return
    xy = shapely.get_coordinates(shapes.to_numpy())
    places = Chordal().coordinates(ga.Sites(coordinates=xy, crs=shapes.crs))
    is_finite = np.isfinite(places).all(axis=1)
    a, b = scipy.spatial.KDTree(places[is_finite]).query_pairs(5e4, output_type="ndarray").T
    if (np.hypot(*(xy[is_finite][a] - xy[is_finite][b]).T) > np.ptp(xy, axis=0).max() / 10).any():
        ga.warn(
            f"The projection {shapes.crs.name} cuts the ocean at the edge of its map, so no path "
            "crosses there, and it stretches lengths. Give the water in longitude and latitude.",
            ga.DataWarning,
        )


def _centre(shapes: gpd.GeoSeries) -> Array:
    """Return the centre of the shapes' bounding box, with shape `(1, 2)`."""
    return np.reshape(shapes.total_bounds, (2, 2)).mean(axis=0, keepdims=True)


def _metres_per_unit(crs: pyproj.CRS | None) -> float:
    """Return the length of the CRS's unit in metres, or 1 if the CRS is geographic or None."""
    return 1.0 if crs is None or crs.is_geographic else crs.axis_info[0].unit_conversion_factor


def _in_degrees(xy: Array, crs: pyproj.CRS) -> Array:
    geographic = crs.geodetic_crs or crs
    places = ga.Sites(coordinates=xy, crs=crs).to_crs(geographic).coordinates
    return places * degrees_per_unit(geographic)


def _angular_radius(shapes: gpd.GeoSeries) -> float:
    """Return roughly how far the shapes reach from their centre, in degrees of arc."""
    places = np.vstack([_centre(shapes), shapely.get_coordinates(shapes.to_numpy())])
    longitude, latitude = _in_degrees(places, shapes.crs).T
    east = ((longitude - longitude[0] + 180) % 360 - 180) * np.cos(np.radians(latitude))
    return float(np.nan_to_num(np.hypot(east, latitude - latitude[0])).max())


def _is_flat_enough(shapes: gpd.GeoSeries, samples_crs: pyproj.CRS) -> bool:
    """Return whether the shapes' own CRS can be used as the plane."""
    crs = shapes.crs
    if crs.is_geographic or crs.geodetic_crs is None:
        return not crs.is_geographic
    ends = _centre(shapes) + np.array([[0, 0], [1, 0], [0, 1]]) / _metres_per_unit(crs)
    places = _in_degrees(ends, crs)
    lengths = crs.get_geod().inv(*places[[0, 0]].T, *places[1:].T)[2]
    stretched = np.abs(lengths - 1).max() > (
        _STRETCH_OF_BOTH if crs == samples_crs else _STRETCH_OF_ONE
    )
    return not stretched or (crs == samples_crs and is_wide(shapes))


def _local_projection(shapes: gpd.GeoSeries) -> pyproj.CRS:
    """Return an equidistant projection about the shapes' centre, and warn if they are wide."""
    if (reach := _angular_radius(shapes)) > _WIDE:
        ga.warn(
            f"The distance's geometry reaches {reach:.0f}° from its centre, and lengths are "
            "measured on a flat map, which stretches them by over 2% at the rim. Clip it to the "
            "region of the samples if you can.",
            ga.ApproximationWarning,
        )
    longitude, latitude = _in_degrees(_centre(shapes), shapes.crs)[0]
    return equidistant_about((longitude + 180) % 360 - 180, latitude, shapes.crs.geodetic_crs)
