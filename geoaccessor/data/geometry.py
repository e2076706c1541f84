"""Reading geometry: points as coordinates, and polygons as one valid area."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import geopandas as gpd
import numpy as np
import pyproj
import shapely

from geoaccessor.common.errors import DataError, some
from geoaccessor.common.typing import Array
from geoaccessor.data.columns import has_column
from geoaccessor.data.crs import full_turn, require_in_range, transform_coordinates, wrap_longitudes

Polygons: TypeAlias = (
    gpd.GeoDataFrame | gpd.GeoSeries | shapely.Geometry | Sequence[shapely.Geometry]
)

# Shapely's numbers for the kinds of geometry.
_POINT, _POLYGON, _MULTIPOINT, _MULTIPOLYGON = 0, 3, 4, 6


def active_geometry(frame: gpd.GeoDataFrame) -> gpd.GeoSeries:
    try:
        return frame.geometry
    except AttributeError as error:
        raise DataError("The GeoDataFrame has no active geometry. Call set_geometry.") from error


def point_coordinates(geometry: gpd.GeoSeries, use_z: bool = False) -> Array:
    """Return one row of coordinates for each point, with NaN where it is missing or empty."""
    shapes = np.asarray(geometry.array)
    kinds = shapely.get_type_id(shapes)
    coordinates, owner = shapely.get_coordinates(shapes, include_z=use_z, return_index=True)
    counts = np.bincount(owner, minlength=len(shapes))
    if (wrong := (counts > 1) | ((counts == 1) & ~np.isin(kinds, (_POINT, _MULTIPOINT)))).any():
        as_areas = " If a value is the average over its shape, fit with support='area'."
        raise DataError(
            f"The geometry must be points, but rows {some(geometry.index[wrong])} hold "
            f"{some(geometry[wrong].geom_type.unique())}. To use one point for each, call "
            "frame.set_geometry(frame.representative_point())."
            + (as_areas if (is_polygon(geometry) | is_line(geometry))[wrong].any() else "")
        )
    if use_z and (flat := np.isnan(coordinates[:, 2]) & ~np.isnan(coordinates[:, 0])).any():
        raise DataError(
            f"use_z=True needs points with z, which rows {some(geometry.index[owner[flat]])} "
            "lack. Build them with geopandas.points_from_xy(x, y, z)."
        )
    result = np.full((len(shapes), coordinates.shape[1]), np.nan)
    result[owner] = coordinates
    require_in_range(result, geometry.crs, geometry.index)
    return result


def with_heights(frame: gpd.GeoDataFrame, names: Sequence[Hashable]) -> gpd.GeoDataFrame:
    """Return the frame with its points' z as a column, if `names` has "z" and it is missing."""
    if "z" not in names or has_column(frame, "z"):
        return frame
    z = heights(active_geometry(frame))
    return frame if z is None else frame.assign(z=z)


def heights(geometry: gpd.GeoSeries) -> Array | None:
    """Return the z of each point, or None if no geometry has a z."""
    if not geometry.has_z.any():
        return None
    return shapely.get_z(shapely.get_geometry(np.asarray(geometry.array), 0))


def is_polygon(geometry: gpd.GeoSeries) -> Array:
    """Return a mask of the rows that are polygons or multipolygons and are not empty."""
    shapes = np.asarray(geometry.array)
    polygonal = np.isin(shapely.get_type_id(shapes), (_POLYGON, _MULTIPOLYGON))
    return polygonal & ~shapely.is_empty(shapes)


def is_line(geometry: gpd.GeoSeries) -> Array:
    """Return a mask of the rows that are lines or multilines and are not empty."""
    shapes = np.asarray(geometry.array)
    return (
        (shapely.get_dimensions(shapes) == 1)
        & ~shapely.is_empty(shapes)
        & (shapely.get_type_id(shapes) < _MULTIPOLYGON)
    )


def merge_polygons(polygons: Polygons, name: str = "polygons") -> gpd.GeoSeries:
    """Repair and merge polygons into a GeoSeries of one valid area, in their own CRS.

    Parameters
    ----------
    polygons
        A GeoDataFrame, a GeoSeries, a Shapely geometry or a list of them. Plain Shapely geometry
        has no CRS, and counts as being in that of the samples.
    name
        What to call the input in an error.
    """
    if isinstance(polygons, gpd.GeoDataFrame):
        polygons = active_geometry(polygons)
    shapes = np.atleast_1d(np.asarray(polygons, dtype=object)).ravel()
    if not shapely.is_valid_input(shapes).all():
        raise DataError(
            f"{name} must be polygons (a GeoDataFrame, a GeoSeries or Shapely geometry), not "
            f"{type(polygons).__name__}. Read a file with geopandas.read_file first."
        )
    crs = getattr(polygons, "crs", None)
    vertices, owner = shapely.get_coordinates(shapes, return_index=True)
    require_in_range(vertices, crs, owner)
    parts = _polygon_parts(shapely.force_2d(shapes))
    # Repairing part by part makes overlapping parts merge, where a joint repair would cut a hole.
    broken = ~shapely.is_valid(parts)
    parts[broken] = shapely.make_valid(parts[broken])
    parts = _polygon_parts(parts)
    if not len(parts):
        raise DataError(f"{name} holds no polygon with an area. Buffer lines or points first.")
    return gpd.GeoSeries([shapely.union_all(parts)], crs=crs)


def in_crs(area: gpd.GeoSeries, crs: pyproj.CRS | None) -> gpd.GeoSeries:
    """Convert an area from `merge_polygons` to another CRS.

    Vertices are added first, because straight edges may become curves.
    """
    if area.crs is None or crs is None or area.crs == crs:
        return area.set_crs(crs, allow_override=True)
    outline = shapely.segmentize(
        area.iloc[0], np.ptp(area.total_bounds.reshape(2, 2), axis=0).max() / 100
    )

    def move(xy: Array) -> Array:
        moved = transform_coordinates(xy, area.crs, crs)
        if crs.is_geographic and not area.crs.is_geographic:  # The area may cross 180°.
            middle = transform_coordinates(
                area.total_bounds.reshape(2, 1, 2).mean(axis=0), area.crs, crs
            )[0, 0]
            moved[:, 0] = wrap_longitudes(moved[:, 0], np.nan_to_num(middle), full_turn(crs))
        return moved

    moved = shapely.transform(outline, move)
    return merge_polygons(gpd.GeoSeries([moved], crs=crs))


def covers(area: gpd.GeoSeries, coordinates: Array, crs: pyproj.CRS | None) -> Array:
    """Return a mask of the points that lie in an area from `merge_polygons`, or on its edge.

    The points are converted from `crs` to the area's CRS, and not the reverse, so that the area's
    edges keep their shape.
    """
    shape = area.iloc[0]
    x, y = beside_shapes(coordinates, crs, shape, area.crs or crs)
    # Prepare a private copy, because GEOS builds a prepared geometry's index without a lock.
    shape = shapely.transform(shape, lambda vertices: vertices)
    shapely.prepare(shape)
    return shapely.intersects_xy(shape, x, y)


def beside_shapes(
    coordinates: Array, crs: pyproj.CRS | None, shapes: Any, shapes_crs: pyproj.CRS | None
) -> tuple[Array, Array]:
    """Return x and y in the CRS of some shapes, with longitudes wrapped to lie near theirs."""
    if crs is not None and shapes_crs is not None:
        coordinates = transform_coordinates(coordinates, crs, shapes_crs)
    x, y = coordinates[:, 0], coordinates[:, 1]
    if shapes_crs is not None and shapes_crs.is_geographic:
        west, _, east, _ = shapely.total_bounds(shapes)
        x = wrap_longitudes(x, (west + east) / 2, full_turn(shapes_crs))
    return x, y


def parts_of(shape: shapely.Geometry, dimension: int) -> shapely.Geometry:
    """Return the polygons (`dimension` 2) or the lines (1) in a shape, such as an intersection."""
    parts = shapely.get_parts(shapely.get_parts(shape))
    parts = list(parts[(shapely.get_dimensions(parts) == dimension) & (shapely.length(parts) > 0)])
    return shapely.MultiPolygon(parts) if dimension == 2 else shapely.MultiLineString(parts)


def _polygon_parts(shapes: Array) -> Array:
    """Return the single, non-empty polygons in some shapes, however deeply they are nested."""
    while (shapely.get_type_id(shapes) >= _MULTIPOINT).any():
        shapes = shapely.get_parts(shapes)
    return shapes[(shapely.get_type_id(shapes) == _POLYGON) & ~shapely.is_empty(shapes)]
