"""Counts, presence and limits, against glmmTMB, brute force and simulated truth."""

import json
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import scipy
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

import geoaccessor as ga
from tests import catalogue
from tests.benchmarks.counts import survey
from tests.benchmarks.tasks import waves
from tests.support import assert_same_map, field, points, read_points, shared

pytestmark = pytest.mark.filterwarnings("ignore:.*(flatters|ridge|look like degrees|no spatial)")
BELOW = ga.family("censored", below="below")
GLMMTMB = {
    "rongelap": ("count", ga.family("poisson", exposure="seconds"), None),
    "loaloa": ("npos", ga.family("binomial", trials="ntot"), None),
    "moose_presence": ("presence", "binomial", "I(elev/100)*strat"),
    "moose_nbinom": ("count", "negative_binomial", "I(elev/100)*strat"),
    "gambia": ("pos", "binomial", "I(age/365) + netuse + treated + I(green/10) + phc"),
    "bei_cells50": ("count", ga.family("poisson", exposure="area"), "I(elev - 140) + grad"),
}


@pytest.fixture
def counts(samples, rng):
    hours = rng.uniform(0.5, 3, 80)
    return samples.assign(n=rng.poisson(hours * np.exp(samples.z - 9)), hours=hours)


@pytest.mark.parametrize("name", GLMMTMB)
def test_fits_equal_glmmtmbs(name):
    expected = json.loads(shared("reference/glmmtmb_fits.json").read_text())[name]
    table = pd.read_csv(shared(f"data/{'moose' if 'moose' in name else name}.csv"))
    (value, family, trend), frame = (
        GLMMTMB[name],
        points(table.iloc[:, :2], None, **table.iloc[:, 2:]),
    )
    model = frame.geostat.fit(
        value, family=family, trend=trend, covariance="exponential", nugget=0, method="ml"
    )
    assert model.loglik == pytest.approx(expected["loglik"], abs=0.002)
    assert dict(model.params) == pytest.approx(
        {key: expected[key] for key in model.params}, rel=0.005
    )
    np.testing.assert_allclose(
        model.coefficients.estimate, list(expected["beta"].values()), rtol=0.005
    )


def test_missouri_dioxin():
    table = pd.read_csv(shared("data/missouri_tcdd.csv"))
    frame = points(table[["x", "y"]] / [100, 1], None, tcdd=table.tcdd, below=table.censored)
    model = frame.geostat.fit(
        "tcdd", family=BELOW, transform="log", covariance="exponential", method="ml"
    )
    jacobian = -np.log(table.tcdd[table.censored == 0]).sum()
    assert model.loglik - jacobian == pytest.approx(-143.1, abs=0.3)
    assert dict(model.params) == pytest.approx(
        {"sill": 6.8, "range": 15, "nugget": 0.205}, rel=0.03
    )


@pytest.mark.parametrize("family", ["poisson", "binomial", BELOW])
def test_likelihood_and_map_equal_those_of_importance_sampling(rng, family):
    xy, values = rng.uniform(0, 300, (9, 2)), np.array([0, 1, 1, 0, 0, 1, 0, 1.0])
    latent = rng.multivariate_normal(
        np.zeros(9), np.exp(-cdist(xy, xy) / 200) + 0.1 * np.eye(9), 400_000
    )
    weights = {
        "poisson": lambda: scipy.stats.poisson.pmf(values, np.exp(latent[:, :8])),
        "binomial": lambda: scipy.stats.bernoulli.pmf(values, scipy.special.expit(latent[:, :8])),
        BELOW: lambda: latent[:, :8] < values,
    }[family]().prod(axis=1)
    model = points(xy[:8], v=values, below=True).geostat.fit(
        "v",
        family=family,
        mean=0,
        covariance=ga.covariance("exponential", sill=1, range=200),
        nugget=0.1,
    )
    assert model.loglik == pytest.approx(np.log(weights.mean()), abs=0.03)
    rates = ga.family(getattr(family, "name", family)).inverse_link(latent[:, 8])
    found = model.predict(points(xy[8:]), exceeds=0.4).iloc[0]
    assert found.prediction == pytest.approx(np.average(rates, weights=weights), abs=0.015)
    assert found["exceeds_0.4"] == pytest.approx(
        np.average(rates > 0.4, weights=weights), abs=0.015
    )


def covered(model, hidden, truth, **options):
    found = model.predict(hidden, quantiles=[0.025, 0.975], **options)
    return truth.between(found["quantile_0.025"], found["quantile_0.975"]).mean()


@pytest.mark.slow
def test_half_censored_beats_half_the_limit_and_covers():
    ratios, coverages = [], []
    for frame in (field(500, seed) for seed in range(8)):
        truth, known, hidden = np.exp(frame.z[200:]), frame[:200], frame[200:]
        values, limit = np.exp(known.z), np.exp(known.z.median())
        options = {"transform": "log", "covariance": "exponential"}
        model = known.assign(z=values.clip(limit), below=values < limit).geostat.fit(
            "z", family=BELOW, **options
        )
        halved = known.assign(z=values.where(values >= limit, limit / 2)).geostat.fit(
            "z", **options
        )
        errors = [
            np.log(m.predict(hidden, quantiles=0.5)["quantile_0.5"] / truth)
            for m in (model, halved)
        ]
        ratios.append(np.square(errors[0]).mean() / np.square(errors[1]).mean())
        coverages.append(covered(model, hidden, truth))
    assert np.mean(ratios) < 0.97
    assert 0.93 <= np.mean(coverages) <= 0.97


@pytest.mark.parametrize(
    ("family", "level", "range_"),
    [
        ("poisson", 4, 200),
        ("binomial", 0, 200),
        ("poisson", -1.5, 100),
        ("poisson", -1.5, 200),
    ],
)
@pytest.mark.slow
def test_intervals_for_the_rate_cover(family, level, range_):
    coverages = []
    for seed in range(40):  # single surveys scatter widely
        frame, rng = field(600, seed, range_, nugget=1e-9), np.random.default_rng(seed)
        rates = ga.family(family).inverse_link(frame.z - 10 + level)
        frame["n"] = rng.poisson(rates) if family == "poisson" else rng.binomial(1, rates)
        model = frame[:400].geostat.fit("n", family=family, covariance="exponential", nugget=0)
        coverages.append(covered(model, frame[400:], rates[400:], parameter_uncertainty=True))
    assert 0.93 <= np.mean(coverages) <= 0.98


@pytest.mark.parametrize(
    ("family", "level", "given", "has_smoothness"),
    [
        ("binomial", 0, {}, False),
        ("poisson", -1.5, {}, False),
        ("poisson", 2, {}, True),
        ("binomial", 0, {"covariance": "matern"}, True),
    ],
)
def test_values_that_cannot_tell_a_smoothness_get_none(family, level, given, has_smoothness, rng):
    frame = field(80)
    rates = ga.family(family).inverse_link(frame.z - frame.z.mean() + level)
    frame["n"] = rng.poisson(rates) if family == "poisson" else rng.binomial(1, rates)
    model = frame.geostat.fit("n", family=family, **given)
    assert ("smoothness" in model.params) == has_smoothness


@pytest.mark.slow
def test_auto_tries_a_smoothness_for_presence(samples):
    model = samples.assign(n=samples.z > 10).geostat.fit("n", family="binomial", auto=True)
    tried = model.candidates.covariance
    assert (tried["default"], tried["smoothness"]) == ("exponential()", "matern()")


def test_nothing_censored_is_the_gaussian_model(samples, targets):
    plain, censored = (
        samples.assign(below=False).geostat.fit(
            "z", family=family, covariance="exponential", trend="x"
        )
        for family in (None, BELOW)
    )
    assert censored.loglik == pytest.approx(plain.loglik, abs=1e-4)
    assert_same_map(censored.predict(targets), plain.predict(targets), 1e-3)
    assert ga.compare({"a": plain, "b": censored}).delta_aic.max() < 1e-3


def test_compare_scores_a_rival_of_limits_on_the_same_rows(samples, given):
    frame = samples.assign(below=samples.z < 10, z=samples.z.clip(10))
    models = {
        str(n): frame.geostat.fit("z", family=f, **given) for n, f in enumerate([BELOW, None])
    }
    with pytest.warns(ga.GeostatWarning, match="do not compare"):
        table = ga.compare(models)
    assert table.rmse["1"] == ga.scores(models["1"].cross_validate()[~frame.below]).rmse


def test_limits_above_mirror_those_below(samples, targets, given):
    frame = samples.assign(below=samples.z < 10, z=samples.z.clip(10))
    mirrored = frame.assign(z=-frame.z).geostat.krige(
        "z", targets, family=ga.family("censored", above="below"), **given
    )
    assert_same_map(
        mirrored.assign(prediction=-mirrored.prediction),
        frame.geostat.krige("z", targets, family=BELOW, **given),
    )


@pytest.mark.slow
def test_draws_folds_files_and_pictures(counts, tmp_path):
    family = ga.family("negative_binomial", exposure="hours")
    counts.geostat.fit("n", family=family, covariance="exponential").save(tmp_path / "model")
    model = ga.load(tmp_path / "model")
    grid, draws = model.predict(resolution=400), model.simulate(resolution=400, n=20_000, seed=0)
    np.testing.assert_allclose(draws.mean("realization"), grid.prediction, rtol=0.03)
    quick, refitted = model.cross_validate(), model.cross_validate(np.arange(80))
    np.testing.assert_allclose(quick.observed, counts.n / counts.hours)
    np.testing.assert_allclose(quick.prediction, refitted.prediction, rtol=0.1)
    rivals = {
        "nb": model,
        "poisson": counts.geostat.fit("n", family=ga.family("poisson", exposure="hours")),
    }
    table = ga.compare(rivals, baselines=True)
    assert table.delta_aic[:2].notna().all()
    assert table.rmse["nb"] < table.rmse["mean"]
    with pytest.warns(ga.GeostatWarning, match="probability where the other is a density"):
        ga.compare({"nb": model, "plain": counts.geostat.fit("n")})
    assert (
        0 < np.nanmean(model.plot().collections[0].get_offsets()[:, 1]) < 2 * model.params["sill"]
    )
    assert ga.plot.cross_validation(model, "quantiles").collections


def test_the_variogram_of_counts_is_that_of_the_latent_values(rng, given):
    def dots(counts, family):
        model = frame.assign(n=counts).geostat.fit("n", family=family, **given)
        return model.plot(Figure().subplots(), bins=5).collections[0].get_offsets()[:, 1]

    frame = field(200)
    latent = frame.geostat.variogram("z", bins=5).semivariance.values
    np.testing.assert_allclose(dots(rng.poisson(np.exp(frame.z)), "poisson"), latent, 0.01)
    sparse = rng.negative_binomial(1, 1 / (1 + np.exp(frame.z - 11)))
    assert (dots(sparse, ga.family("negative_binomial", size=1)) > latent / 2).all()


@pytest.mark.parametrize("name", ["water", "stream", "great_circle"])
@pytest.mark.slow
def test_any_valid_distance_and_auto(name, rng):
    frame, distance = catalogue.case(name)
    frame = frame[:40].assign(n=rng.poisson(np.exp(frame.z[:40] + 2)))
    model = frame.geostat.fit("n", family="poisson", distance=distance, nugget=0, auto=True)
    assert np.corrcoef(np.log(model.predict(frame).prediction), frame.z)[0, 1] > 0.85
    assert (model.candidates["transform"] == "none").all()


def test_replicates_time_and_repeated_sites(counts, targets, given):
    days = pd.concat([counts.assign(day=0), counts.assign(day=1, n=counts.n[::-1].values)])
    found = days.geostat.krige("n", targets, family="poisson", by="day", **given)
    assert_same_map(
        found[found.day == 0], counts.geostat.krige("n", targets, family="poisson", **given), 1e-3
    )
    # Two counts at a site are one count with twice the exposure.
    given["nugget"], summed = 0, counts.assign(n=counts.n + counts.n[::-1].values, hours=2)
    expected = summed.geostat.krige(
        "n", targets, family=ga.family("poisson", exposure="hours"), **given
    )
    assert_same_map(days.geostat.krige("n", targets, family="poisson", **given), expected, 0.01)
    given["covariance"] *= ga.covariance("exponential", sill=1, range=1e6).on("time")
    assert_same_map(
        days.geostat.krige("n", targets.assign(day=0), family="poisson", time="day", **given),
        expected,
        0.01,
    )
    with pytest.warns(ga.GeostatWarning, match="replicates 1 of 'day' are left out"):
        grid = days.assign(n=days.n * (1 - days.day)).geostat.krige(
            "n", family="poisson", by="day", resolution=500
        )
    assert grid.prediction.notnull().mean(["x", "y"]).values.tolist() == [1, 0]


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_large_data_get_the_exact_map(rng, targets, given, monkeypatch, method):
    frame = field(1_500)
    frame["n"], options = (
        rng.poisson(np.exp(frame.z - 10)),
        {"family": "poisson", "method": method, **given},
    )
    exact = frame.geostat.krige("n", targets, neighbors="all", **options)
    monkeypatch.setattr("geoaccessor.common.thresholds.EXACT_FIT_UP_TO", 1_000)
    found = frame.geostat.krige("n", targets, **options)
    assert np.square(found.prediction - exact.prediction).mean() < 0.02 * exact.variance.mean()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow(quick_cases=1)
def test_presence_gives_the_exact_sill_from_neighbours(seed):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 1300, (1_000, 2))
    frame = points(xy, n=rng.binomial(1, scipy.special.expit(waves(rng, [100, 100], 0.5)(xy))))
    found, exact = (
        frame.geostat.fit("n", family="binomial", covariance="exponential", neighbors=neighbors)
        for neighbors in (30, "all")
    )
    assert dict(found.params) == pytest.approx(dict(exact.params), rel=0.2)


@pytest.mark.parametrize("year", [2004, 2013, 2015, None])
@pytest.mark.slow(quick_cases=2)
def test_the_sill_of_presence_stays_finite_under_a_trend(year):
    trawls = read_points("data/pcod.csv", 4326).query(f"year == {year or 'year'}")
    model = trawls.assign(cod=trawls.density > 0).geostat.fit(
        "cod", family="binomial", covariance="exponential", trend="poly(log(depth), 2)", by="year"
    )
    assert model.converged
    assert 1 < model.params["sill"] < 20


@pytest.mark.slow
def test_dense_counts_do_not_drift_up_the_ridge():
    xy, counts, *_ = survey(200_000)
    model = points(xy, n=counts).geostat.fit(
        "n", family="poisson", covariance="exponential", nugget=0
    )
    assert (model.params["sill"], model.params["range"]) == pytest.approx((1, 100), rel=0.3)


@pytest.mark.slow
def test_cod_presence_through_the_water():
    trawls = read_points("data/pcod.csv", 4326).query("year == 2017").eval("present = density > 0")
    water = ga.distance("water", land=gpd.read_file(shared("data/bc_land.gpkg")))
    options = {"family": "binomial", "covariance": "exponential", "trend": "poly(log(depth), 2)"}
    models = {
        str(name): trawls.geostat.fit("present", distance=d, **options)
        for name, d in enumerate([water, None])
    }
    table = ga.compare(models, baselines=True)
    assert table.brier["0"] < 0.75 * table.rmse["mean"] ** 2
    assert table.log_score["0"] == pytest.approx(table.log_score["1"], rel=0.02)


@pytest.mark.parametrize(
    ("change", "family", "message"),
    [
        ({"n": lambda f: f.n.mask(f.index == 3, -1)}, "poisson", "negative at rows 3"),
        (
            {"n": lambda f: f.n + 0.5 * (f.index == 4)},
            "negative_binomial",
            "whole number at rows 4",
        ),
        ({"n": lambda f: 1 + (f.index == 5)}, "binomial", "more successes than trials at rows 5"),
        (
            {"hours": lambda f: f.hours * (f.index != 6)},
            ga.family("poisson", exposure="hours"),
            "zero or negative at rows 6",
        ),
        ({"n": 0}, "poisson", "All values of 'n' are zero"),
        ({"n": 1}, "binomial", "perfectly at 80 rows|at its limit"),
        ({"n": lambda f: f.depth > 8}, "binomial", "complete separation.*rows"),
        ({"n": lambda f: f.n * (f.soil == "clay")}, "poisson", r"separation.*40 rows \(1, 3"),
        ({"below": True}, BELOW, "Every value of 'n' is censored"),
        ({"below": 2}, BELOW, "not True or False at rows 0"),
        ({"n": "<0.2"}, None, r"family=ga.family\('censored'"),
    ],
)
def test_bad_input_names_its_rows(counts, change, family, message):
    with pytest.raises(ga.DataError, match=message):
        counts.assign(**change).geostat.fit("n", family=family, trend="depth + soil")


@dataclass(frozen=True, kw_only=True)
class Gamma(ga.Family):
    name = "gamma"
    shape: float = ga.parameter(start=3.0)

    def link(self, rate):
        return np.log(rate)

    def inverse_link(self, latent):
        return np.exp(latent)

    def log_density(self, latent, values, columns):
        return scipy.stats.gamma.logpdf(values, self.shape, scale=np.exp(latent) / self.shape)


def test_a_third_partys_family(rng):
    ga.testing.check_family(Gamma, values=np.linspace(0.001, 30, 5_000))
    frame = field(300, nugget=1e-9)
    frame["y"] = rng.gamma(5, np.exp(frame.z - 10) / 5)
    model = frame.geostat.fit(
        "y", family=Gamma(), covariance=ga.covariance("powered_exponential", shape=1), nugget=0
    )
    assert model.params["family.shape"] == pytest.approx(
        5, abs=2.5 * model.std_errors["family.shape"]
    )
    assert "log_score" in ga.scores(model.cross_validate())


def test_the_kit_passes_the_built_in_families_and_catches_a_wrong_one():
    for family in ("poisson", "negative_binomial", BELOW):
        ga.testing.check_family(family)
    ga.testing.check_family(ga.family("binomial", trials="n"), values=range(10), columns={"n": 9})

    class Unnormalised(Gamma):
        def log_density(self, latent, values, columns):
            return super().log_density(latent, values, columns) + 1

    with pytest.raises(AssertionError, match="sum to 1"):
        ga.testing.check_family(Unnormalised, values=np.linspace(0.001, 30, 5_000))


def test_the_unit_of_the_exposure_does_not_change_the_model(rng):
    frame = field(120)
    frame["n"] = rng.poisson(np.exp(frame.z - 12))
    family = ga.family("poisson", exposure="area")
    small, large = (
        frame.assign(area=area).geostat.fit("n", family=family, nugget=0) for area in (1e-3, 1e12)
    )
    assert dict(large.params) == pytest.approx(dict(small.params), rel=1e-3)


@pytest.mark.slow(quick_cases=1)
@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("mean", [1e4, 1e7, 1e10])
def test_large_counts_map_as_their_logarithm_does(mean, method, rng):
    frame = field(60, nugget=1e-9)
    options = {"covariance": ga.covariance("exponential", range=200), "method": method}
    frame["n"] = rng.poisson(mean * np.exp(frame.z - 10))
    counts = frame[:50].geostat.fit("n", family="poisson", **options)
    logarithms = frame[:50].geostat.fit("n", transform="log", **options)
    assert counts.converged
    assert_same_map(counts.predict(frame[50:]), logarithms.predict(frame[50:]), 0.01)


def test_models_with_and_without_an_exposure_are_compared_in_one_unit(rng):
    frame = field(50).assign(effort=100.0)
    frame["n"] = rng.poisson(np.exp(frame.z - 8))
    families = {"counts": "poisson", "rates": ga.family("poisson", exposure="effort")}
    given = {"covariance": ga.covariance("exponential", sill=1, range=200), "nugget": 0}
    models = {name: frame.geostat.fit("n", family=f, **given) for name, f in families.items()}
    table = ga.compare(dict(reversed(models.items())), baselines=True)
    assert table.rmse["rates"] == pytest.approx(table.rmse["counts"], rel=1e-3)
    assert table.rmse["mean"] == pytest.approx(frame.n.std(), rel=0.05)
    alone = ga.compare({"rates": models["rates"]})
    assert alone.rmse["rates"] == pytest.approx(table.rmse["counts"] / 100, rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::geoaccessor.GeostatWarning")
@pytest.mark.parametrize(("exposure", "title"), [(None, "cases"), ("people", "the rate of cases")])
def test_a_map_of_rates_says_so_in_its_title(rng, exposure, title):
    rows = points(rng.uniform(size=(40, 2)), cases=rng.poisson(5, 40), people=np.arange(40) + 100)
    model = rows.geostat.fit("cases", family=ga.family("poisson", exposure=exposure))
    assert model.predict(resolution=0.5).prediction.long_name == f"prediction of {title}"
    assert model.simulate(resolution=0.5).long_name == f"conditional simulation of {title}"
