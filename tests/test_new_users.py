"""Slips that users make on real jobs, which must not give a wrong result in silence."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr

import geoaccessor as ga
from tests.support import UTM

pytestmark = pytest.mark.slow
SQUARE = gpd.GeoSeries([shapely.box(0, 0, 1000, 1000)], crs=UTM)


@pytest.fixture
def eastings():
    axis = np.arange(25.0, 1000, 50)
    return xr.DataArray(np.tile(axis, (20, 1)), {"y": axis, "x": axis}, name="east")


def test_a_shape_that_is_partly_off_a_predictors_raster_is_warned_of(samples, eastings):
    model = samples.geostat.fit("z", predictors=True, covariates=eastings)
    for call in (model.predict, model.total):
        with pytest.warns(ga.PredictionWarning, match="A covariate is missing over more than"):
            call(SQUARE.translate(500), covariates=eastings)
