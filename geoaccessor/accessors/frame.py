"""`GeoDataFrame.geostat`."""

import geopandas as gpd

from geoaccessor.accessors.common import Accessor
from geoaccessor.data.samples import PointSource


class FrameAccessor(Accessor):
    def __init__(self, frame: gpd.GeoDataFrame) -> None:
        self._frame = frame

    def _source(self) -> PointSource:
        return PointSource(self._frame)
