"""Averages over blocks that are many ranges wide, against fine integrals."""

import geopandas as gpd
import numpy as np
import pytest
import scipy
import shapely
from scipy.spatial.distance import cdist

import geoaccessor as ga
from tests.support import UTM, assert_same_map, draw, points

CORRELATIONS = {
    "exponential": lambda t: np.exp(-t),
    "spherical": lambda t: np.where(t < 1, 1 - 1.5 * t + 0.5 * t**3, 0.0),
}
SQUARE = shapely.box(0, 0, 100, 100)


def integrals(shape, sites, correlation):
    """The mean correlation within a shape and with each site, by FFT on cells of 0.1."""
    axis = (np.arange(1_000) + 0.5) / 10
    share = shapely.contains_xy(shape, axis[:, None], axis) * 1.0
    share /= share.sum()
    lags = np.arange(-999, 1_000) / 10
    with_shape = scipy.signal.fftconvolve(
        correlation(np.hypot(lags[:, None], lags)), share, "valid"
    )
    at_sites = scipy.ndimage.map_coordinates(
        with_shape, sites.T * 10 - 0.5, order=1, mode="nearest"
    )
    return (with_shape * share).sum(), at_sites


@pytest.mark.parametrize(
    ("name", "reach", "shape", "rows"),
    [
        ("exponential", 10, SQUARE, 400),
        ("exponential", 1, SQUARE, 400),
        ("spherical", 2, SQUARE - shapely.box(30, 30, 100, 100), 200),
        ("exponential", 10, shapely.Point(50, 50).buffer(45), 2_000),
    ],
    ids=["10 ranges", "100 ranges", "an L", "pooled"],
)
@pytest.mark.slow(quick_cases=1)
def test_the_variance_is_the_true_integral(rng, name, reach, shape, rows):
    sites = rng.uniform(0, 100, (rows, 2))
    matrix = CORRELATIONS[name](cdist(sites, sites) / reach) + 0.01 * np.eye(rows)
    within, cross = integrals(shape, sites, lambda lag: CORRELATIONS[name](lag / reach))
    values, weights = draw(matrix, rng), np.linalg.solve(matrix, cross)
    variance, covariance = within - weights @ cross, ga.covariance(name, sill=1, range=reach)
    model = points(sites, z=values).geostat.fit("z", covariance=covariance, nugget=0.01, mean=0.0)
    results = [model.predict(gpd.GeoSeries([shape], crs=UTM))]
    if shape is SQUARE:
        results.append(model.predict(resolution=100, bounds=SQUARE.bounds, block=True))
    for found in results:
        assert found["variance"].item() == pytest.approx(variance, rel=0.05)
        assert found["prediction"].item() == pytest.approx(
            weights @ values, abs=0.3 * variance**0.5
        )


def test_a_block_does_not_depend_on_the_others(samples):
    model = samples.geostat.fit("z", covariance=ga.covariance("exponential", range=30))
    blocks = gpd.GeoSeries([shapely.box(0, 0, side, side) for side in (10, 600, 150)], crs=UTM)
    for row in range(3):
        assert_same_map(model.predict(blocks).iloc[[row]], model.predict(blocks[[row]]), 1e-12)


@pytest.mark.parametrize(
    "transform", ["log", "sqrt", "normal_score", ga.transform("logit", limits=(0, 30))], ids=str
)
def test_the_quantiles_of_an_average_are_those_of_averaged_draws(samples, transform):
    skewed = samples[:30].assign(z=np.exp(samples.z - 10))
    model = skewed.geostat.fit("z", transform=transform, covariance="exponential", nugget=0)
    parcel = (300, 300, 500, 500)
    means = model.simulate(resolution=10, bounds=parcel, n=4_000, seed=0).mean(["x", "y"]).values
    high = np.quantile(means, 0.9).round(3)
    found = model.predict(shapely.box(*parcel), quantiles=0.1, exceeds=high)
    assert np.mean(means < found["quantile_0.1"].item()) == pytest.approx(0.1, abs=0.02)
    assert found[f"exceeds_{high}"].item() == pytest.approx(0.1, abs=0.02)
