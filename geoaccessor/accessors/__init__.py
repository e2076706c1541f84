"""The `.geostat` accessors: turn a frame or raster into observations, then delegate."""

from typing import TYPE_CHECKING

import geopandas as gpd
import pandas as pd
import xarray as xr

if TYPE_CHECKING:
    from geoaccessor.accessors.frame import FrameAccessor
    from geoaccessor.accessors.raster import DataArrayAccessor, DatasetAccessor


@pd.api.extensions.register_dataframe_accessor("geostat")
def _of_frame(frame: pd.DataFrame) -> "FrameAccessor":
    # pandas gives the accessor to every DataFrame; this error keeps dir and hasattr working.
    if not isinstance(frame, gpd.GeoDataFrame):
        raise AttributeError(
            ".geostat needs a GeoDataFrame. Make one with geopandas.GeoDataFrame(table, "
            "geometry=geopandas.points_from_xy(table.x, table.y), crs=...)."
        )
    from geoaccessor.accessors.frame import FrameAccessor

    return FrameAccessor(frame)


@xr.register_dataset_accessor("geostat")
def _of_dataset(data: xr.Dataset) -> "DatasetAccessor":
    from geoaccessor.accessors.raster import DatasetAccessor

    return DatasetAccessor(data)


@xr.register_dataarray_accessor("geostat")
def _of_array(array: xr.DataArray) -> "DataArrayAccessor":
    from geoaccessor.accessors.raster import DataArrayAccessor

    return DataArrayAccessor(array)
