"""Reading the option `weights=`: a raster, or points or polygons with one numeric column."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import geopandas as gpd
import numpy as np
import pyproj
import shapely
import xarray as xr

from geoaccessor.common.caching import PicklesWithoutCaches
from geoaccessor.common.errors import DataError, GeostatError, some
from geoaccessor.common.memory import require_memory
from geoaccessor.common.typing import Array
from geoaccessor.data.covariates import read_layer
from geoaccessor.data.crs import full_turn, transform_coordinates, wrap_longitudes
from geoaccessor.data.geometry import active_geometry, is_polygon, point_coordinates
from geoaccessor.data.layer import Layer
from geoaccessor.data.supports.shapes import Shapes, Weighting
from geoaccessor.data.supports.supports import Supports

Weights: TypeAlias = xr.DataArray | xr.Dataset | gpd.GeoDataFrame | None

# If a polygon covers at least this many cells of a raster, its nodes are the cell centres in it.
_MANY_CELLS = 1_024
# In a smaller polygon, or along a line, the raster is read at this many places for each cell.
_READS_PER_CELL = 16
# An overlap with a polygon is round-off if its size is under this share of the shape's extent.
_SLIVER = 1e-4


def read_weights(weights: Weights, crs: pyproj.CRS | None) -> Weighting | None:
    """Check `weights=`, and return a weighting for shapes in `crs`.

    Weights that have no CRS are assumed to be in `crs`.
    """
    if weights is None:
        return None
    if isinstance(weights, xr.Dataset):
        rasters = [array for array in weights.data_vars.values() if array.ndim]
        if len(rasters) != 1:
            raise GeostatError("weights= takes one raster. Select it from the Dataset by its name.")
        weights = rasters[0]
    if isinstance(weights, xr.DataArray):
        return RasterWeights(read_layer(weights, (), crs), crs)
    if not isinstance(weights, gpd.GeoDataFrame):
        raise GeostatError(
            "weights= takes a raster, or a GeoDataFrame of points or polygons with one numeric "
            f"column such as their population, not a {type(weights).__name__}."
        )
    numbers = weights.select_dtypes("number")
    if numbers.shape[1] != 1:
        name = repr(numbers.columns[-1]) if numbers.shape[1] else "'population'"
        raise DataError(
            f"The frame in weights= needs exactly one numeric column, and has "
            f"{some(numbers.columns) or 'none'}. Pass frame[[{name}, 'geometry']]."
        )
    values = numbers.iloc[:, 0].to_numpy(float, na_value=np.nan)
    geometry = active_geometry(weights)
    if is_polygon(geometry).any():
        return _in_polygons(geometry, values, crs)
    return _at_points(point_coordinates(geometry), values, weights.crs, crs)


def _in_polygons(
    geometry: gpd.GeoSeries, values: Array, crs: pyproj.CRS | None
) -> "PolygonWeights":
    """Return the polygons that have a positive weight, converted to `crs`."""
    is_kept = (_checked(values) > 0) & ~(geometry.isna() | geometry.is_empty).to_numpy()
    geometry = geometry[is_kept]
    if geometry.crs is not None and crs is not None:
        geometry = geometry.to_crs(crs)
    shapes = Shapes.of(geometry.set_crs(crs, allow_override=True))
    if (is_other := shapes.dimensions < 2).any():
        raise DataError(
            f"weights= holds polygons, but rows {some(geometry.index[is_other])} have no area. "
            "Give only polygons, or only points."
        )
    return PolygonWeights(shapes.as_geometry(), values[is_kept] / shapes.measures(None))


def _at_points(
    coordinates: Array, values: Array, source: pyproj.CRS | None, crs: pyproj.CRS | None
) -> "PointWeights":
    """Return the points that have a positive weight, converted from the CRS `source`."""
    is_positive = _checked(values) > 0
    coordinates, values = coordinates[is_positive], values[is_positive]
    if source is not None and crs is not None:
        coordinates = transform_coordinates(coordinates, source, crs)
    is_placed = np.isfinite(coordinates).all(axis=1)
    return PointWeights(coordinates[is_placed], values[is_placed])


@dataclass(frozen=True, eq=False)
class RasterWeights(PicklesWithoutCaches):
    """Weights that are constant within each cell of a raster, for shapes in `crs`."""

    layer: Layer
    crs: pyproj.CRS | None
    is_discrete = False

    def within(self, shapes: Shapes, counts: Array) -> Supports[Array]:
        cells = shapes.cells_of([self.layer])
        is_large = (cells >= _MANY_CELLS) & (shapes.dimensions == 2)
        large, small = np.flatnonzero(is_large), np.flatnonzero(~is_large)
        even = shapes[small].spread(np.maximum(counts, _READS_PER_CELL * cells)[small])
        values = _checked(self.layer.at(even.nodes, self.crs, {}))
        parts = [(small, even.only(values > 0).reweighted(values[values > 0]))]
        if len(large):
            parts.append((large, self._centres.within(shapes[large], counts[large])))
        return Supports.merge(parts)

    @cached_property
    def _centres(self) -> "PointWeights":
        """The weights at the centres of the cells."""
        x, y = (
            axis.set_dims({**self.layer.y.sizes, **self.layer.x.sizes})
            for axis in (self.layer.x, self.layer.y)
        )
        require_memory(200.0 * x.size, "Reading weights=", "Clip or coarsen the raster.")
        centres = np.column_stack([x.values.ravel(), y.values.ravel()])
        return _at_points(centres, self.layer.at(centres, None, {}), self.layer.crs, self.crs)


@dataclass(frozen=True, eq=False)
class PointWeights(PicklesWithoutCaches):
    """Weights at points, such as the populations of towns. A shape's nodes are those in it."""

    coordinates: Array
    values: Array
    is_discrete = True

    def within(self, shapes: Shapes, counts: Array) -> Supports[Array]:
        geometry, coordinates = shapes.as_geometry(), self.coordinates
        owner, point = self._tree.query(geometry, "intersects")
        nodes = coordinates[point]
        if shapes.crs is not None and shapes.crs.is_geographic:
            # The shapes may follow another convention of longitude than the points do.
            turn, middles = full_turn(shapes.crs), shapes.middles[:, 0]
            for shift in ([-turn, 0.0], [turn, 0.0]):
                moved = shapely.transform(geometry, lambda xy, shift=shift: xy + shift)
                owner, point = np.hstack([[owner, point], self._tree.query(moved, "intersects")])
            nodes = coordinates[point]
            nodes[:, 0] = middles[owner] + wrap_longitudes(nodes[:, 0] - middles[owner], 0.0, turn)
        order = np.lexsort([*nodes.T, owner])
        counts = np.bincount(owner, minlength=len(shapes))
        supports = Supports(nodes[order], self.values[point[order]], counts)
        return supports.reweighted(np.ones(1))  # This makes each shape's weights add up to 1.

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(shapely.points(self.coordinates))


@dataclass(frozen=True, eq=False)
class PolygonWeights:
    """Weights that are spread evenly over polygons, such as the populations of counties.

    `densities` holds each polygon's weight for a unit of its area.
    """

    polygons: Array
    densities: Array
    is_discrete = False

    def within(self, shapes: Shapes, counts: Array) -> Supports[Array]:
        """Cut the shapes along the polygons, and share out the nodes by each piece's weight."""
        geometry = shapes.as_geometry()
        owner, polygon = shapely.STRtree(self.polygons).query(geometry, "intersects")
        overlaps = shapely.intersection(geometry[owner], self.polygons[polygon])
        is_cut = _spans(overlaps, shapes[owner])
        pieces = Shapes.of(gpd.GeoSeries(overlaps[is_cut], crs=shapes.crs))
        owner, weights = owner[is_cut], self.densities[polygon[is_cut]] * pieces.measures(None)
        shares = weights / np.bincount(owner, weights, len(shapes))[owner]
        nodes = pieces.spread(np.ceil(shares * counts[owner]).astype(int))
        counts = np.bincount(owner, nodes.counts, len(shapes)).astype(int)
        return Supports(nodes.nodes, nodes.weights * shares[nodes.owner], counts)


def _spans(overlaps: Array, shapes: Shapes) -> Array:
    """Mark the overlaps that hold a real part of their shape, and are not just where it touches."""
    extents = shapes.sides.max(axis=1)
    is_area = shapely.area(overlaps) > np.square(_SLIVER * extents)
    return np.where(shapes.dimensions == 2, is_area, shapely.length(overlaps) > _SLIVER * extents)


def _checked(values: Array) -> Array:
    """Return the weights with 0 for missing ones, or raise an error if any is impossible."""
    if values.dtype.kind != "f" or (values < 0).any() or np.isinf(values).any():
        raise DataError(
            "weights= must hold numbers that are finite and not negative. Replace a code for "
            "missing by NaN, which counts as 0."
        )
    return np.nan_to_num(values)
