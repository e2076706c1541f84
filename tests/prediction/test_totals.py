"""Totals over polygons and lines, against summed maps and simulated truth."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial.distance import cdist

import geoaccessor as ga
from tests import catalogue
from tests.support import UTM, draw, points

REGION = shapely.Polygon([(50, 50), (950, 150), (500, 900)])


def test_a_total_is_the_average_times_the_area_or_length(samples, given):
    model = samples.geostat.fit("z", **given)
    shapes = gpd.GeoSeries([REGION, REGION.exterior], crs=UTM)
    mean = model.predict(shapes, quantiles=0.1, exceeds=10)
    total = model.total(shapes, quantiles=0.1, exceeds=10 * REGION.area)
    sizes = np.array([REGION.area, REGION.length])
    for name, power in {"prediction": 1, "variance": 2, "quantile_0.1": 1}.items():
        np.testing.assert_allclose(total[name], mean[name] * sizes**power)
    assert total.filter(like="exceeds").squeeze().tolist() == pytest.approx([mean.exceeds_10[0], 0])
    np.testing.assert_allclose(model.total(shapes.to_crs(4326)).prediction, total.prediction, 0.002)


def test_degrees_give_square_metres_and_metres(samples):
    shapes, covariance = (
        gpd.GeoSeries([REGION, REGION.exterior], crs=UTM),
        ga.covariance("exponential", sill=1, range=200),
    )
    flat, round_ = (
        frame.geostat.fit("z", covariance=covariance, nugget=0.05).total(shapes)
        for frame in (samples, samples.to_crs(4326))
    )
    # The projection stretches lengths by 0.3% there.
    np.testing.assert_allclose(round_.prediction, flat.prediction, rtol=0.007)


def test_across_180_degrees_and_with_lines_of_no_length(samples, given):
    zone = "EPSG:32660"
    east = samples.set_geometry(samples.translate(833_500, 0)).set_crs(zone, allow_override=True)
    stub = shapely.MultiLineString([[(5, 5), (5, 5)], [(0, 0), (0, 500)]])
    shapes = gpd.GeoSeries([REGION, stub, shapely.LineString([(5, 5), (5, 5)])], crs=zone)
    shapes = shapes.translate(833_500, 0)
    flat, round_ = (f.geostat.fit("z", **given).total(shapes) for f in (east, east.to_crs(4326)))
    np.testing.assert_allclose(round_.prediction, flat.prediction, rtol=0.005)
    assert flat.prediction[2] == 0


def test_the_parts_add_up_to_the_whole(samples):
    model = samples.assign(z=np.exp(samples.z - 10)).geostat.fit("z", transform="log")
    west = REGION & shapely.box(0, 0, 400, 1000)
    whole, *parts = model.total(gpd.GeoSeries([REGION, west, REGION - west], crs=UTM)).itertuples()
    assert sum(part.prediction for part in parts) == pytest.approx(
        whole.prediction, abs=0.1 * whole.variance**0.5
    )


def test_only_the_water_counts():
    frame, water = catalogue.case("water")
    model = frame.assign(z=frame.z + 9).geostat.fit("z", distance=water, covariance="exponential")
    fine = model.predict(resolution=5, bounds=(200, 0, 300, 500)).prediction
    total = model.total(shapely.box(200, 0, 300, 500))
    assert total.prediction.item() == pytest.approx(25 * fine.sum().item(), rel=0.002)
    across = shapely.LineString([(200, 100), (300, 100)])
    lines = model.total(gpd.GeoSeries([across, across & catalogue.LAKE], crs=UTM))
    assert lines.prediction[0] == pytest.approx(lines.prediction[1], rel=1e-4)


def test_a_missing_covariate_is_left_out_and_warned_of(samples, given, raster):
    model = samples.geostat.fit("z", trend="depth", **given)
    depth = (0 * raster.fillna(0) + 8).rename("depth")
    with pytest.warns(ga.PredictionWarning, match="totals are of the rest alone"):
        total = model.total(shapely.box(0, 600, 1000, 1000), covariates=depth)
    covered = model.total(shapely.box(0, 600, 750, 1000), covariates=depth)
    assert total.prediction.item() == pytest.approx(covered.prediction.item(), rel=0.02)


@pytest.mark.parametrize("where", [None, "points", "raster"])
def test_only_polygons_and_lines_have_a_total(samples, given, raster, where):
    with pytest.raises(ga.GeostatError, match="total needs polygons or lines"):
        samples.geostat.fit("z", **given).total({"points": samples, "raster": raster}.get(where))


CASES = {
    "plain": (lambda f: f, {}),
    "log": (np.exp, {"transform": "log"}),
    "sqrt": (lambda f: np.square(f + 4), {"transform": "sqrt"}),
    "poisson": (lambda f: 4 * np.exp(f), {"family": "poisson"}),
    "water": (np.exp, {"transform": "log"}),
}


@pytest.mark.slow(quick_cases=2)
@pytest.mark.parametrize("case", CASES)
def test_the_intervals_cover_year_by_year(case, rng):
    curve, options = CASES[case]
    options = options | {"distance": catalogue.case("water")[1] if case == "water" else None}
    cells = 20 * np.indices((30, 30)).reshape(2, -1).T + 10.0
    cells = cells[shapely.contains_xy(catalogue.LAKE, *cells.T)] if case == "water" else cells
    sites, years = (
        cells[rng.choice(len(cells), 50, replace=False)] + rng.uniform(-9, 9, (50, 2)),
        400,
    )
    everywhere = points(np.vstack([sites, cells]))
    lags = everywhere.geostat.distances(options["distance"]).values
    values = curve(draw(0.5 * np.exp(-lags / 200), rng, years))
    observed = rng.poisson(values[:50]) if case == "poisson" else values[:50]
    frame = pd.concat(points(sites, v=observed[:, year], year=year) for year in range(years))
    covariance = ga.covariance("exponential", sill=0.5, range=200)
    model = frame.geostat.fit("v", by="year", covariance=covariance, nugget=0, **options)
    totals = model.total(shapely.box(0, 0, 600, 600), quantiles=[0.025, 0.975])
    truth = 400 * values[50:].sum(axis=0)
    assert totals.year.tolist() == [*range(years)]
    covered = (totals["quantile_0.025"] < truth) & (truth < totals["quantile_0.975"])
    assert 0.92 <= covered.mean() <= 0.98


def test_a_total_at_given_times(rng):
    frame = points(rng.uniform(0, 1000, (60, 2)), t=rng.integers(0, 4, 60), z=rng.normal(5, 1, 60))
    covariance = ga.covariance("exponential", sill=1, range=300) * ga.covariance(
        "exponential", range=2
    ).on("time")
    model = frame.geostat.fit("z", time="t", covariance=covariance, nugget=0.1)
    fine = model.predict(resolution=10, bounds=(0, 0, 500, 500), times=[1, 2.5]).prediction
    totals = model.total(shapely.box(0, 0, 500, 500), times=[1, 2.5])
    np.testing.assert_allclose(totals.prediction, 100 * fine.sum(["x", "y"]), rtol=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sill", "nugget", "neighbors"), [(4, 0, None), (3, 0.5, None), (4, 0, 39)]
)
def test_the_total_of_a_very_skewed_field_has_the_spread_and_tails_of_brute_force(
    sill, nugget, neighbors, rng
):
    def covariances(a, b):
        return sill * np.exp(-cdist(a, b) / 150)

    sites, axis = rng.uniform(0, 1000, (40, 2)), np.arange(10, 1000, 20)
    cells = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    among = covariances(sites, sites) + nugget * np.eye(40)
    logs = np.linalg.cholesky(among) @ rng.standard_normal(40)
    weights = np.linalg.solve(among, covariances(sites, cells))
    errors = covariances(cells, cells) - covariances(cells, sites) @ weights
    fields = np.linalg.cholesky(errors) @ rng.standard_normal((len(cells), 6_000))
    totals = 400 * np.exp(fields.T + logs @ weights + nugget / 2).sum(axis=1)
    means = 400 * np.exp(logs @ weights + (errors.diagonal() + nugget) / 2)

    covariance = ga.covariance("exponential", sill=sill, range=150)
    model = points(sites, z=np.exp(logs)).geostat.fit(
        "z", transform="log", mean=0, covariance=covariance, nugget=nugget, neighbors=neighbors
    )
    square, low = gpd.GeoSeries([shapely.box(0, 0, 1000, 1000)], crs=UTM), np.quantile(totals, 0.1)
    total = model.total(square, quantiles=[0.025, 0.975], exceeds=low).iloc[0]
    assert total.variance == pytest.approx(means @ np.expm1(errors) @ means, rel=0.1)
    assert (totals < total["quantile_0.025"]).mean() == pytest.approx(0.025, abs=0.01)
    assert (totals > total["quantile_0.975"]).mean() == pytest.approx(0.025, abs=0.01)
    assert total.filter(like="exceeds").item() == pytest.approx(0.9, abs=0.02)


@pytest.mark.slow
def test_drawn_quantiles_do_not_depend_on_the_other_shapes_or_replicates(samples):
    years = pd.concat([samples.assign(year=1), samples.assign(year=2, z=samples.z + 1)])
    covariance = ga.covariance("exponential", sill=3, range=150)
    model = years.assign(z=np.exp(years.z)).geostat.fit(
        "z", by="year", transform="log", covariance=covariance, nugget=0
    )
    shapes = gpd.GeoSeries([shapely.box(0, 0, 10, 10), REGION], crs=UTM)
    together, alone = (model.total(some, quantiles=0.05) for some in (shapes, shapes[1:]))
    first, second = alone["quantile_0.05"]
    assert together.loc[1, "quantile_0.05"].tolist() == pytest.approx([first, second], rel=1e-4)
    assert second == pytest.approx(np.e * first, rel=1e-4)
