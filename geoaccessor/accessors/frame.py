"""`GeoDataFrame.geostat`."""

import geopandas as gpd
import pandas as pd

from geoaccessor.accessors.common import Accessor
from geoaccessor.data.samples import PointSource


@pd.api.extensions.register_dataframe_accessor("geostat")
class FrameAccessor(Accessor):
    def __init__(self, frame: pd.DataFrame) -> None:
        # pandas gives the accessor to every DataFrame; this error keeps dir and hasattr working.
        if not isinstance(frame, gpd.GeoDataFrame):
            raise AttributeError(
                ".geostat needs a GeoDataFrame. Make one with geopandas.GeoDataFrame(table, "
                "geometry=geopandas.points_from_xy(table.x, table.y), crs=...)."
            )
        self._frame = frame

    def _source(self) -> PointSource:
        return PointSource(self._frame)
