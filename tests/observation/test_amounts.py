import numpy as np
import pytest
import scipy

import geoaccessor as ga
from tests.support import assert_same_map, field, read_points

COD = {"covariance": "exponential", "method": "ml"}


@pytest.fixture(scope="module")
def cod():
    tows = read_points("data/pcod.csv", 4326).query("year == 2017")
    tows = tows.to_crs("+proj=utm +zone=9 +units=km +datum=WGS84")
    return tows.assign(d=np.log(tows.depth) - 5)


# The references are from glmmTMB 1.1.5, with the term exp(pos + 0 | group).
def test_tweedie_matches_glmmtmb(cod):
    model = cod.geostat.fit("density", family="tweedie", trend="d + I(d**2)", **COD)
    assert model.loglik == pytest.approx(-570.186, abs=0.005)
    expected = {"sill": 3.138, "range": 9.444, "dispersion": 9.620, "power": 1.4096}
    assert {name: model.params[name] for name in expected} == pytest.approx(expected, rel=3e-3)
    np.testing.assert_allclose(model.coefficients.estimate, [3.190, -1.871, -11.875], rtol=3e-3)
    assert model.std_errors["dispersion"] == pytest.approx(1.46, rel=0.2)


def test_gamma_matches_glmmtmb(cod):
    model = cod.query("density > 0").geostat.fit("density", family="gamma", **COD)
    assert model.loglik == pytest.approx(-454.054, abs=0.005)
    assert model.params["shape"] == pytest.approx(1.2918, rel=3e-3)


@pytest.mark.slow(quick_cases=2)
@pytest.mark.parametrize("power", [1.05, 1.5, 1.95])
@pytest.mark.parametrize("dispersion", [0.002, 1.0, 30.0])
def test_tweedie_is_a_poisson_sum_of_gammas(power, dispersion):
    family = ga.family("tweedie", power=power, dispersion=dispersion)
    mean, values = 4.0, np.array([0.01, 3.9, 4.2, 9.0])
    expected, shape = mean ** (2 - power) / (2 - power) / dispersion, (2 - power) / (power - 1)
    parts = np.arange(1, 40_000)[:, None]
    of_parts = scipy.stats.poisson.logpmf(parts, expected)
    amounts = scipy.stats.gamma(parts * shape, scale=mean / expected / shape)
    latent = np.full(4, np.log(mean))
    density = scipy.special.logsumexp(of_parts + amounts.logpdf(values), axis=0)
    np.testing.assert_allclose(family.log_density(latent, values, {}), density, 1e-8, 1e-8)
    at_most = np.exp(-expected) + (np.exp(of_parts) * amounts.cdf(values)).sum(axis=0)
    np.testing.assert_allclose(family.cumulative(latent, values, {})[1], at_most, atol=0.02)
    assert family.log_density(latent, 0 * values, {}) == pytest.approx(-expected)


@pytest.mark.slow
def test_the_unit_of_the_amounts_does_not_change_the_map(cod):
    options = {"family": "tweedie", "covariance": "exponential", "parameter_uncertainty": True}
    kilograms, milligrams = (
        cod[:100].assign(density=cod.density * k).geostat.krige("density", cod[100:], **options)
        for k in (1, 1e6)
    )
    np.testing.assert_allclose(milligrams.prediction, 1e6 * kilograms.prediction, rtol=0.1)


def test_the_kit_passes_both():
    ga.testing.check_family("gamma", values=np.linspace(0.001, 30, 5_000))
    ga.testing.check_family("tweedie", values=np.linspace(0, 6, 12_000) ** 2)


@pytest.mark.parametrize(
    ("family", "value", "mend"), [("gamma", 0, "tweedie"), ("tweedie", -9, "NaN")]
)
def test_impossible_amounts_are_named(family, value, mend):
    frame = field(20)
    frame.loc[3, "z"] = value
    with pytest.raises(ga.DataError, match=f"rows 3.*{mend}"):
        frame.geostat.fit("z", family=family)


@pytest.mark.slow(quick_cases=1)
@pytest.mark.parametrize("empty", [2020, 2021])
@pytest.mark.parametrize("family", ["poisson", "tweedie"])
def test_a_year_without_a_catch_does_not_stop_the_others(family, empty, rng, tmp_path):
    tows = field(90).assign(year=2020 + np.arange(90) % 3)
    tows["catch"] = rng.poisson(np.exp(tows.z - 10)) * (tows.year != empty)
    given = {"power": 1.3, "dispersion": 1} if family == "tweedie" else {}
    in_space, in_time = (ga.covariance("exponential", range=r, sill=1) for r in (200, 3))
    options = {"time": "year", "covariance": in_space * in_time.on("time"), "trend": "C(year)"}
    options |= {"family": ga.family(family, **given), "nugget": 0}
    with pytest.warns(ga.DataWarning, match=f"30 rows with {empty} as 'year' are left out"):
        model = tows.geostat.fit("catch", **options)
    model.save(tmp_path / "model")
    without = tows[tows.year != empty].geostat.fit("catch", **options)
    for each in (model, ga.load(tmp_path / "model")):
        grid = each.predict(resolution=300, times=[2020, 2021, 2022])
        assert grid.prediction.sel(year=empty).isnull().all()
        assert_same_map(grid.drop_sel(year=empty), without.predict(resolution=300))
