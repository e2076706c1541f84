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


def test_a_column_that_contradicts_its_raster_is_warned_of(samples, eastings, given):
    options = {"trend": "east", "covariates": eastings, **given}
    samples.assign(east=samples.geometry.x).geostat.fit("z", **options)
    with pytest.warns(ga.DataWarning, match="'east' and the raster of that name disagree"):
        samples.assign(east=samples.geometry.x / 1000).geostat.fit("z", **options)


def test_the_error_for_a_stack_of_bands_shows_a_call_that_works(samples, eastings):
    stack = xr.concat([eastings, eastings.T.copy(data=eastings.values)], "band").rename(None)
    stack = stack.assign_coords(band=[1, 2])
    with pytest.raises(ga.GeostatError, match="without a name") as error:
        samples.geostat.fit("z", predictors=True, covariates=stack)
    layers = eval(str(error.value).split("bands, pass ")[1].rstrip("."))
    assert set(samples.geostat.fit("z", predictors=True, covariates=layers).relevance.index) == {
        "height",
        "slope",
    }
