"""A column of polygons as a covariate, such as the units of a geological map."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Self

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from geoaccessor.common.errors import DataError, some
from geoaccessor.common.typing import Array
from geoaccessor.data.columns import find_column, to_covariate
from geoaccessor.data.geometry import active_geometry, beside_shapes, is_polygon

# To average the covariate over a shape, a polygon of typical size counts as this many raster cells.
_CELLS_PER_POLYGON = 10_000


@dataclass(frozen=True, eq=False)
class Zones:
    """One column of some polygons, which can be looked up at any coordinates, as a `Layer` can.

    A place takes the value of the first polygon that holds it, or NaN if none does.
    """

    name: Hashable
    values: Array
    polygons: Array
    crs: pyproj.CRS | None
    labels: Mapping[Hashable, tuple[Hashable, pd.Index]] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: gpd.GeoDataFrame, name: Hashable) -> Self:
        shapes = active_geometry(frame)
        is_present = ~(shapes.isna() | shapes.is_empty).to_numpy()
        if not is_present.any():
            raise DataError(
                "A GeoDataFrame in covariates= has no polygon. Check what was selected."
            )
        if (wrong := is_present & ~np.asarray(is_polygon(shapes))).any():
            raise DataError(
                f"A GeoDataFrame in covariates= must hold polygons, which rows "
                f"{some(frame.index[wrong])} do not. Values at points must first be mapped."
            )
        values = to_covariate(find_column(frame, name), name)[is_present]
        return cls(name, values, shapes.to_numpy()[is_present], shapes.crs)

    def at(
        self, coordinates: Array, crs: pyproj.CRS | None, keys: Mapping[Hashable, pd.Series]
    ) -> Array:
        """Return the values at coordinates that are given in `crs`."""
        places = shapely.points(*beside_shapes(coordinates[:, :2], crs, self.polygons, self.crs))
        # The polygons are copied, because GEOS builds their prepared indexes without a lock.
        polygons = shapely.transform(self.polygons, lambda vertices: vertices)
        polygon, place = shapely.STRtree(places).query(polygons, "intersects")
        first = np.full(len(places), len(polygons))
        np.minimum.at(first, place, polygon)
        return np.append(self.values, np.nan)[first]

    def cell_area(self, coordinates: Array, crs: pyproj.CRS | None) -> Array:
        """Return the area, measured in `crs`, of cells that would resolve the polygons."""
        polygons = gpd.GeoSeries(self.polygons[:: len(self.polygons) // 100 + 1], crs=self.crs)
        polygons = polygons if crs is None or self.crs is None else polygons.to_crs(crs)
        typical = np.nanmedian(shapely.area(polygons.to_numpy()))
        return np.full(len(coordinates), typical / _CELLS_PER_POLYGON)
