import re

import numpy as np
import pandas as pd
import pytest
import scipy
from scipy.spatial.distance import cdist

import geoaccessor as ga
from geoaccessor.estimation import optimiser, starts
from tests.support import coordinates, draw, field, points, restricted_loglik


def exponential(frame, sill=1.0, range_=200.0, nugget=0.05):
    xy = coordinates(frame)
    return sill * np.exp(-cdist(xy, xy) / range_) + nugget * np.eye(len(xy))


def test_the_likelihoods_equal_their_formulas(samples, given):
    design = np.column_stack([np.ones(80), np.sqrt(samples.depth)])
    model = samples.geostat.fit("z", trend="sqrt(depth)", **given)
    assert model.loglik == pytest.approx(restricted_loglik(exponential(samples), design, samples.z))
    assert model.aic == pytest.approx(4 - 2 * model.loglik)
    model = samples.geostat.fit("z", trend="sqrt(depth)", method="ml", **given)
    normal = scipy.stats.multivariate_normal(
        design @ model.coefficients.estimate, exponential(samples)
    )
    assert model.loglik == pytest.approx(normal.logpdf(samples.z))


def test_the_power_variogram_has_the_likelihood_of_contrasts(samples):
    model = samples.geostat.fit(
        "z", covariance=ga.covariance("power", scale=0.01, shape=0.9), nugget=0.1
    )
    xy, contrasts = coordinates(samples), np.diff(np.eye(80), axis=0)
    covariance = contrasts @ (0.1 * np.eye(80) - 0.01 * cdist(xy, xy) ** 0.9) @ contrasts.T
    assert model.loglik == pytest.approx(
        scipy.stats.multivariate_normal(cov=covariance).logpdf(contrasts @ samples.z)
    )
    for options in ({"mean": 10}, {"trend": "0 + depth"}, {"method": "ml"}):
        with pytest.raises(ga.GeostatError, match="sill"):
            samples.geostat.fit("z", covariance="power", **options)


@pytest.mark.parametrize(
    "name", ["exponential", "gaussian", "matern", "cauchy", "wendland", "power"]
)
def test_a_general_optimiser_finds_nothing_better(samples, name):
    model = samples.geostat.fit("z", covariance=name)

    def loss(logs):
        values = dict(zip(model.params, np.exp(logs), strict=True))
        nugget = values.pop("nugget")
        if values.get("shape", 0) > 1.99:
            return np.inf
        return -samples.geostat.fit(
            "z", covariance=ga.covariance(name, **values), nugget=nugget
        ).loglik

    start = np.log(np.maximum(list(model.params.values()), 1e-6)) - 0.01
    best = scipy.optimize.minimize(loss, start, method="Nelder-Mead", options={"maxfev": 100})
    assert model.converged
    assert model.loglik >= -best.fun - 0.01


@pytest.mark.slow
def test_standard_errors_match_the_spread_of_the_estimates(rng):
    frame = field(60)
    fits = []
    for _ in range(60):
        runs = pd.concat(
            frame.assign(z=z, run=i)
            for i, z in enumerate(draw(exponential(frame, nugget=0.2), rng, 15).T)
        )
        fits.append(runs.geostat.fit("z", by="run", covariance="exponential"))
    estimates, errors = (
        pd.DataFrame([dict(getattr(f, n)) for f in fits]) for n in ("params", "std_errors")
    )
    np.testing.assert_allclose(errors.median(), estimates.std(), rtol=0.3)
    np.testing.assert_allclose(estimates.median(), [1, 200, 0.2], rtol=0.1)


def test_known_errors_are_added_to_the_nugget(samples, given, rng):
    errors = rng.uniform(0, 0.5, 80)
    model = samples.assign(e=errors).geostat.fit("z", error_variance="e", **given)
    expected = exponential(samples) + np.diag(errors)
    np.testing.assert_allclose(model.covariance_matrix(), expected)
    assert model.loglik == pytest.approx(restricted_loglik(expected, np.ones((80, 1)), samples.z))
    noisy = samples.assign(z=samples.z + rng.normal(0, 0.4, 80), e=0.01)
    plain, known = (
        noisy.geostat.fit("z", covariance="exponential", error_variance=e) for e in (None, "e")
    )
    assert known.params["nugget"] == pytest.approx(plain.params["nugget"] - 0.01, abs=1e-3)
    with pytest.raises(ga.DataError, match="negative"):
        samples.assign(e=-1).geostat.fit("z", error_variance="e")


def test_replicates_with_missing_stations_add_their_likelihoods(samples, given, rng):
    runs = [
        samples.assign(z=z + 5 * i, run=i)
        for i, z in enumerate(draw(exponential(samples), rng, 4).T)
    ]
    runs[1], runs[2] = runs[1].iloc[10:], runs[2].iloc[::-1]
    model = pd.concat(runs).geostat.fit("z", by="run", trend="depth", **given)
    alone = [run.geostat.fit("z", trend="depth", **given) for run in runs]
    assert model.loglik == pytest.approx(sum(fit.loglik for fit in alone))
    assert len(model._fitted.problem.batches) == 2  # three of them share one factorisation
    for code, fit in enumerate(alone):
        np.testing.assert_allclose(model.coefficients.loc[code], fit.coefficients)


@pytest.mark.parametrize(
    ("name", "forward", "slope"),
    [("log", np.log, lambda y: 1 / y), ("sqrt", np.sqrt, lambda y: 0.5 / np.sqrt(y))],
)
def test_a_transform_adds_its_jacobian(samples, name, forward, slope):
    model = samples.geostat.fit("z", transform=name, covariance="exponential")
    by_hand = samples.assign(z=forward(samples.z)).geostat.fit("z", covariance="exponential")
    assert model.params == pytest.approx(dict(by_hand.params))
    assert model.loglik == pytest.approx(by_hand.loglik + np.log(slope(samples.z)).sum())


@pytest.mark.parametrize("exponent", [0.0, 0.5])
def test_box_cox_finds_its_exponent_in_any_unit(exponent):
    frame = field(300, range_=60)
    frame["y"] = scipy.special.inv_boxcox(frame.z - 6, exponent) if exponent else np.exp(frame.z)
    small, large = (
        frame.assign(y=frame.y * unit).geostat.fit(
            "y", transform="boxcox", covariance="exponential"
        )
        for unit in (1, 1e6)
    )
    assert small.params["boxcox"] == pytest.approx(exponent, abs=0.2)
    assert large.params == pytest.approx(dict(small.params), rel=1e-3, abs=1e-6)


def test_weighted_least_squares_comes_near_gstats_fit_of_meuse(meuse):
    model = meuse.geostat.fit("log_zinc", covariance="spherical", method="wls")
    assert model.params == pytest.approx({"sill": 0.59, "range": 900, "nugget": 0.055}, rel=0.15)


def test_weighted_least_squares_finds_an_azimuth(rng):
    frame = points(rng.uniform(0, 100, (150, 2)))
    truth = {
        "distance": ga.distance("anisotropic", azimuth=120, ratio=0.3),
        "covariance": ga.covariance("exponential", sill=1, range=20),
    }
    runs = pd.concat(
        frame.assign(z=z, run=i)
        for i, z in enumerate(ga.simulate(frame, **truth, n=20, seed=0).values)
    )
    model = runs.geostat.fit(
        "z", by="run", distance="anisotropic", covariance="exponential", method="wls"
    )
    assert model.params["azimuth"] == pytest.approx(120, abs=6)
    assert model.params["ratio"] == pytest.approx(0.3, abs=0.08)


def test_a_second_pilot_does_not_change_the_answer(monkeypatch):
    frame, options = field(1000), {"covariance": "exponential", "trend": "x", "neighbors": 15}
    expected = frame.geostat.fit("z", **options).loglik
    monkeypatch.setattr("geoaccessor.common.thresholds.SEARCH_ON_A_PART_FROM", 200)
    monkeypatch.setattr(starts, "_PATCH", 16)
    assert frame.geostat.fit("z", **options).loglik == pytest.approx(expected, abs=0.01)


def test_no_convergence_is_reported(samples, monkeypatch):
    monkeypatch.setattr(optimiser, "MAX_STEPS", 1)
    with pytest.warns(ga.GeostatWarning, match="did not converge"):
        model = samples.geostat.fit("z")
    assert not model.converged
    assert "DID NOT CONVERGE" in model.summary()


def test_the_profile_peaks_at_the_estimate_and_equals_a_refit(samples):
    model = samples.geostat.fit("z", distance="alpha_norm", covariance="exponential")
    profile = model.profile("alpha", [0.5, 1.5, np.inf, model.params["alpha"]])
    assert np.isnan(profile.sel(alpha=0.5))
    assert float(profile.max()) == pytest.approx(model.loglik)
    held = samples.geostat.fit(
        "z", distance=ga.distance("alpha_norm", alpha=1.5), covariance="exponential"
    )
    assert float(profile.sel(alpha=1.5)) == pytest.approx(held.loglik)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "REML"}, "Choose from 'reml'"),
        ({"validity": True}, "validity"),
        ({"transform": "ln"}, "Choose from 'log'"),
        ({"neighbors": 0}, "at least 1"),
        ({"neighbors": "some"}, "neighbors must"),
        ({"mean": 1, "trend": "x"}, "one of them"),
        ({"mean": np.nan}, "mean must"),
        ({"nugget": -1}, "nugget"),
        ({"trend": "z"}, "the value 'z' itself"),
        ({"distance": ga.covariance("matern")}, "distance= takes"),
        ({"by": ["soil", "depth"]}, "one column"),
        ({"covariance": ga.covariance("power") * ga.covariance("wave")}, "cannot be a factor"),
        ({"transform": "boxcox", "method": "wls"}, "Not supported: method='wls' with transform"),
    ],
)
def test_bad_options(samples, options, message):
    with pytest.raises(ga.GeostatError, match=message):
        samples.geostat.fit("z", **options)


@pytest.mark.filterwarnings("ignore:.*ridge")
def test_the_end_of_a_ridge_does_not_depend_on_the_unit(rng):
    xy = rng.uniform(0, 1, (80, 2))
    z = 3 * xy[:, 1] + rng.normal(0, 0.01, 80)
    fits = [
        points(xy * unit, z=z).geostat.fit("z", covariance="exponential") for unit in (1e-6, 1e9)
    ]
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-4)


@pytest.mark.parametrize("seed", range(4, 8))
def test_the_narrow_peak_of_the_wave_is_found(seed):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 1000, (200, 2))
    z = draw(np.sinc(cdist(xy, xy) / 20 / np.pi) + 0.1 * np.eye(200), rng)
    assert points(xy, z=z).geostat.fit("z", covariance="wave").params["range"] == pytest.approx(
        20, rel=0.05
    )


def test_a_hopeless_start_is_not_taken_for_a_lack_of_structure(samples):
    covariance = ga.covariance("spherical", range=ga.Estimate(start=0.01))
    assert samples.geostat.fit("z", covariance=covariance).loglik == pytest.approx(
        samples.geostat.fit("z", covariance="spherical").loglik, abs=0.01
    )


@pytest.mark.filterwarnings("ignore::geoaccessor.GeostatWarning")
def test_a_smoothness_on_its_bound_withholds_the_intervals_that_lean_on_it(samples):
    wave = samples.assign(z=np.sin(samples.geometry.x / 150) + samples.z / 20)
    summary = (
        wave.assign(z=wave.z.round(1))
        .geostat.fit(
            "z", covariance=ga.covariance("matern", smoothness=ga.Estimate(bounds=(0.2, 0.6)))
        )
        .summary()
    )
    assert "smoothness reached" in summary
    assert not re.search(r"^  (range|sill|nugget) .* to ", summary, re.MULTILINE)
    summary = samples.geostat.fit("z", covariance="exponential").summary()
    low, high = map(float, re.search(r"95% interval (\S+) to (\S+)\)", summary).groups())
    assert low < 3 * 200 < high


@pytest.mark.filterwarnings("error::geoaccessor.GeostatWarning")
def test_a_ridge_is_a_note_until_a_map_reaches_far_beyond_the_samples(rng):
    xy = rng.uniform(0, 1000, (60, 2))
    frame = points(xy, z=xy[:, 0] / 100 + rng.normal(0, 0.05, 60))
    model = frame.geostat.fit("z", covariance="exponential")
    assert "ridge" in model.summary()
    model.predict(resolution=100)
    with pytest.warns(ga.PredictionWarning, match="far beyond the samples"):
        model.predict(points([[5_000, 5_000]]))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::geoaccessor.GeostatWarning")
@pytest.mark.parametrize(
    "use",
    [
        lambda model, targets: model.predict(targets, variance=False),
        lambda model, targets: model.predict(targets.set_geometry(targets.buffer(20))),
        lambda model, targets: model.simulate(targets, seed=0),
    ],
    ids=["no variance", "averages", "simulation"],
)
def test_every_kind_of_map_warns_far_beyond_the_samples_on_a_ridge(rng, use):
    xy = rng.uniform(0, 1000, (60, 2))
    frame = points(xy, z=xy[:, 0] / 100 + rng.normal(0, 0.05, 60))
    model = frame.geostat.fit("z", covariance="exponential")
    use(model, points([[500, 500]]))
    with pytest.warns(ga.PredictionWarning, match="far beyond the samples"):
        use(model, points([[500, 500], [5_000, 5_000]]))
