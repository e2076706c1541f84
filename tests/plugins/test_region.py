import numpy as np
import pytest

import geoaccessor as ga
from tests.support import points

REGION = ga.distance("region", column="county")


def counties(labels, **columns):
    return points(
        np.random.default_rng(0).uniform(0, 1000, (len(labels), 2)), county=labels, **columns
    )


@pytest.fixture
def effects(rng):
    """Eight counties of six samples each, with an effect of the county."""
    return rng.normal(0, 2, (8, 1)) + rng.normal(0, 0.5, (8, 6))


@pytest.fixture
def model(effects):
    samples = counties(np.repeat(list("abcdefgh"), 6), z=effects.ravel())
    return samples.geostat.fit("z", distance=REGION, covariance="exponential")


def test_is_zero_within_a_region_and_infinite_between():
    found = counties([7, "x", 7.0, "7"]).geostat.distances(REGION)
    np.testing.assert_array_equal(found[0], [0, np.inf, 0, 0])


def test_fit_is_the_analysis_of_variance(model, effects):
    within = effects.var(axis=1, ddof=1).mean()
    between = effects.mean(axis=1).var(ddof=1) - within / 6
    assert (model.params["nugget"], model.params["sill"]) == pytest.approx(
        (within, between), rel=1e-3
    )


def test_a_new_region_gets_the_mean_whatever_comes_with_it(model, effects):
    together = model.predict(counties(["new", "c", "another"])).prediction
    assert together[0] == together[2] == pytest.approx(effects.mean())
    assert together[1] == pytest.approx(model.predict(counties(["c"])).prediction[0])
    assert together[1] == pytest.approx(effects[2].mean(), abs=0.1)


def test_keeps_the_contract():
    ga.testing.check_distance(REGION, sites=counties(list("abcabcdd")))


def test_needs_a_column():
    with pytest.raises(ga.GeostatError, match="column="):
        ga.distance("region")
