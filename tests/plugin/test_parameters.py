import copy
import dataclasses
import pickle

import numpy as np
import pytest

import geoaccessor as ga


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("exponential", {"range": 0}, "range of exponential must be finite and above 0"),
        ("exponential", {"sill": -1}, "sill"),
        ("exponential", {"range": np.nan}, "range"),
        ("exponential", {"range": "900"}, "must be a number"),
        ("exponential", {"sill": [[1, 2], [2, 1]]}, "positive semi-definite"),
        ("powered_exponential", {"shape": 2.1}, "at most 2"),
        ("powered_exponential", {"shape": ga.Estimate(bounds=(3, 4))}, "rules out"),
        ("power", {"shape": 2}, "shape"),
        ("power", {"sill": 1}, "no option 'sill'"),
        ("matern", {"smothness": 1}, "Did you mean 'smoothness'"),
        ("Matern", {}, "Did you mean 'matern'"),
    ],
)
def test_bad_options(name, options, message):
    with pytest.raises(ga.GeostatError, match=message):
        ga.covariance(name, **options)


@pytest.mark.parametrize(
    "options", [{"bounds": (2, 1)}, {"start": 5, "bounds": (1, 2)}, {"bounds": 3}]
)
def test_bad_guidance(options):
    with pytest.raises(ga.InvalidModelError, match="Estimate"):
        ga.Estimate(**options)


def test_plugins_are_immutable_and_survive_copying():
    plugin = ga.covariance("matern", range=ga.Estimate(start=3, bounds=(1, None)), sill=2)
    with pytest.raises(dataclasses.FrozenInstanceError):
        plugin.sill = 3
    for twin in (pickle.loads(pickle.dumps(plugin)), copy.deepcopy(plugin)):
        assert repr(twin) == "matern(sill=2, range=Estimate(start=3.0, bounds=(1.0, None)))"
        assert isinstance(twin.smoothness, ga.Estimate)


def test_the_names_of_parameters_in_sums_and_products(samples):
    inner = ga.covariance("gaussian", range=300) * ga.covariance("wave", range=900).on("axis")
    model = samples.geostat.fit("z", covariance=ga.covariance("spherical", range=90) + inner)
    expected = [
        "0.sill",
        "0.range",
        "1.0.sill",
        "1.0.range",
        "1.1.sill",
        "1.1.range",
        "1.1.azimuth",
    ]
    assert list(model.params) == [*expected, "nugget"]
    assert model.params["1.1.sill"] == 1


def test_bounds_are_kept_and_reaching_one_warns(samples):
    covariance = ga.covariance("exponential", range=ga.Estimate(bounds=(10, 50)))
    with pytest.warns(ga.GeostatWarning, match="range reached the bound that you gave"):
        assert samples.geostat.fit("z", covariance=covariance).params["range"] == 50


def test_a_start_does_not_change_the_answer(samples):
    plain = samples.geostat.fit("z", covariance="exponential")
    for start in (20, 3000):
        covariance = ga.covariance("exponential", range=ga.Estimate(start=start))
        assert samples.geostat.fit("z", covariance=covariance).loglik == pytest.approx(plain.loglik)
