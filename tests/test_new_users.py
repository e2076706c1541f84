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


@pytest.fixture
def counties(rng):
    centres = SQUARE.sample_points(12, rng=rng)
    shapes = centres.voronoi_polygons(extend_to=SQUARE[0]).intersection(SQUARE[0])
    people = rng.lognormal(8, 1.5, 12).round()
    cases = rng.poisson(people * 0.01 * np.exp(shapes.centroid.x / 700))
    return gpd.GeoDataFrame({"people": people, "cases": cases}, geometry=shapes)


@pytest.mark.parametrize("crs", [UTM, 4326])
def test_polygons_as_weights_give_the_rate_of_the_people_in_a_zone(counties, crs):
    covariance = ga.covariance("exponential", sill=0.3, range=500)
    family = ga.family("poisson", exposure="people")
    model = counties.geostat.fit("cases", support="area", family=family, covariance=covariance)
    zones = gpd.GeoSeries([SQUARE[0], shapely.Point(300, 400).buffer(280)], crs=UTM)
    weights = counties[["people", "geometry"]].to_crs(crs)
    state, circle = model.predict(zones.to_crs(crs), weights=weights).prediction
    assert state == pytest.approx(counties.cases.sum() / counties.people.sum(), rel=0.01)

    axis = np.arange(5, 1000, 10)
    cells = gpd.GeoDataFrame(
        geometry=gpd.points_from_xy(*np.reshape(np.meshgrid(axis, axis), (2, -1)), crs=UTM)
    )
    cells = cells.clip(zones[1]).sjoin(counties.assign(density=counties.people / counties.area))
    rates = model.predict(cells[["geometry"]]).prediction
    assert circle == pytest.approx(np.average(rates, weights=cells.density), rel=0.01)


def test_polygons_as_weights_serve_lines_cells_and_shapes_beyond_them(counties, samples, given):
    model, west = samples.geostat.fit("z", **given), shapely.box(0, 0, 500, 1000)
    weights = gpd.GeoDataFrame({"people": [7]}, geometry=[west], crs=UTM)
    shapes = gpd.GeoSeries([shapely.LineString([(0, 0), (1000, 900)]), SQUARE[0]], crs=UTM)
    weighted, cut = model.predict(shapes, weights=weights), model.predict(shapes.intersection(west))
    assert (abs(weighted.prediction - cut.prediction) < 0.2 * np.sqrt(cut.variance)).all()
    with pytest.warns(ga.DataWarning, match="no positive weight"):
        grid = model.predict(bounds=(0, 0, 1000, 1000), resolution=500, block=True, weights=weights)
    assert grid.prediction.notnull().all()
    with pytest.warns(ga.DataWarning, match="no positive weight"):
        model.predict(SQUARE.translate(600), weights=weights)


def test_averages_without_the_weights_of_the_fit_are_warned_of(counties, given, tmp_path):
    people = counties[["people", "geometry"]]
    counties.geostat.fit("cases", support="area", weights=people, **given).save(tmp_path / "model")
    model = ga.load(tmp_path / "model")
    model.predict(SQUARE, weights=people), model.total(SQUARE), model.predict(resolution=200)
    with pytest.warns(ga.PredictionWarning, match="fitted with weights="):
        model.predict(SQUARE)


def test_an_outline_serves_as_like_for_a_model_with_predictors(samples, eastings):
    model = samples.geostat.fit("z", predictors=True, covariates=eastings)
    by_outline, by_raster = (ga.scores(model.cross_validate(like=x)) for x in (SQUARE, eastings))
    assert by_outline.rmse == pytest.approx(by_raster.rmse, rel=0.1)


def test_a_formula_of_the_range_refuses_an_offset(samples):
    with pytest.raises(ga.InvalidModelError, match="log_range takes no offset"):
        samples.geostat.fit("z", covariance=ga.covariance("convolution", log_range="offset(x)"))


@pytest.mark.parametrize(("family", "words"), [("poisson", "logarithm"), ("binomial", "log odds")])
def test_the_summary_says_what_the_link_is(samples, family, words):
    present = samples.assign(n=1 * (samples.z > samples.z.median()))
    assert f"the {words} of" in str(present.geostat.fit("n", family=family).summary())
