"""The default map of large data, against exact kriging."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import geoaccessor as ga
from geoaccessor.solvers.neighbors import pooled
from tests import catalogue, designs
from tests.benchmarks.everyday import largest_error
from tests.designs import Exact, error_of_standard_errors, excess_error
from tests.support import UTM, assert_same_map, points

pytestmark = pytest.mark.filterwarnings("error::geoaccessor.GeostatWarning")
TARGETS, DRAWS = 300, 4


@pytest.fixture(autouse=True)
def pooling_of_few_rows(monkeypatch):
    """Pool rows that are few enough to be checked quickly against exact kriging."""
    for name in ("EXACT_FIT_UP_TO", "EXACT_MAP_UP_TO"):
        monkeypatch.setattr(f"geoaccessor.common.thresholds.{name}", 1_200)
    monkeypatch.setattr("geoaccessor.solvers.landmarks._CANDIDATES", (1,))


def exponential(reach, sill=1):
    return ga.covariance("exponential", sill=sill, range=reach)


def matern(reach, smoothness):
    return ga.covariance("matern", sill=1, range=reach, smoothness=smoothness)


def with_covariate(xy, crs=UTM):
    return points(xy, crs, z=np.cos(np.arange(len(xy))), w=np.sin(xy[:, 0] / 7) + np.sin(xy[:, 1]))


def trend_terms(frame, trend):
    columns = [frame.geometry.x, frame.geometry.y, frame.w] if trend else []
    return np.column_stack([np.ones(len(frame)), *columns])


def against_exact(rng, known, new, trend=False, **options):
    """For fields drawn from the model: our predictions and variances, and the exact ones."""
    options["trend"] = "x + y + w" if trend else None
    model = known.geostat.fit("z", **options)
    exact = Exact(model.covariance_matrix(), trend_terms(known, trend))
    values, own = exact.draw(rng, DRAWS), model.covariance_matrix(new[:1], new[:1]).item()
    expected = exact.krige(
        values, model.covariance_matrix(known, new), own, trend_terms(new, trend)
    )
    runs = pd.concat(known.assign(z=column, run=run) for run, column in enumerate(values.T))
    options["distance"] = model.distance
    found = runs.geostat.krige("z", new, by="run", kind="signal", **options)
    return found.prediction.to_numpy().reshape(DRAWS, -1).T, found.variance[: len(new)], *expected


@pytest.mark.parametrize(
    ("design", "covariance", "nugget", "trend"),
    [
        (designs.uniform, exponential(20), 0.0, False),
        (designs.uniform, matern(8, 2.5), 6.0, True),
        (designs.clustered, matern(12, 1.5), 1.0, True),
        (designs.repeated, matern(12, 1.5), 1.0, True),
        (designs.partly_repeated, exponential(20), 2.0, False),
        (designs.straight_lines, matern(8, 2.5), 0.01, True),
        (designs.curved_lines, exponential(20), 0.5, False),
        (designs.boreholes, matern(12, 1.5), 0.05, False),
        (designs.holed, matern(8, 2.5), 0.001, False),
        (designs.holed, exponential(20), 0.02, True),
    ],
    ids=lambda part: getattr(part, "__name__", getattr(part, "name", part)),
)
@pytest.mark.slow(quick_cases=1)
def test_the_map_is_that_of_exact_kriging_and_has_no_seam(rng, design, covariance, nugget, trend):
    sites = design(rng)
    low, high = sites.min(axis=0), sites.max(axis=0)
    # The transect crosses several tiles, in steps of a fortieth of the samples' mean spacing.
    transect = np.linspace(0.8 * low + 0.2 * high, 0.5 * low + 0.5 * high, 1000)
    new = np.vstack([rng.uniform(low, high, (TARGETS, len(low))), transect])
    options = {"covariance": covariance, "nugget": nugget, "use_z": len(low) == 3}
    found, variances, exact, exact_variances = against_exact(
        rng, with_covariate(sites), with_covariate(new), trend, **options
    )
    assert excess_error(found[:TARGETS], exact[:TARGETS], exact_variances[:TARGETS]) < 0.02
    assert error_of_standard_errors(variances[:TARGETS], exact_variances[:TARGETS]) < 0.05
    jumps = np.diff(found - exact, axis=0)[TARGETS:] / np.sqrt(exact_variances[TARGETS + 1 :, None])
    assert np.abs(jumps).max() < 0.05


def in_the_lake(xy):
    xy = xy * 5.7
    xy[:, 0] += 30 * (xy[:, 0] > 235)
    return with_covariate(xy)


@pytest.mark.parametrize(
    ("place", "distance", "covariance"),
    [
        (in_the_lake, ga.distance("water", domain=catalogue.LAKE), matern(60, 1.5)),
        (
            lambda xy: with_covariate(xy * [3.6, 1.6] - [180, 80], 4326),
            "great_circle",
            exponential(3e6),
        ),
        (with_covariate, ga.distance("streets", bearing=25), exponential(20)),
    ],
    ids=["water", "great_circle", "streets"],
)
@pytest.mark.filterwarnings("ignore:.*embed:geoaccessor.GeostatWarning")
@pytest.mark.slow
def test_other_distances(rng, place, distance, covariance):
    known, new = place(designs.straight_lines(rng)), place(rng.uniform(0, 100, (TARGETS, 2)))
    found, variances, exact, exact_variances = against_exact(
        rng, known, new, distance=distance, covariance=covariance, nugget=0.5
    )
    assert excess_error(found, exact, exact_variances) < 0.05
    assert error_of_standard_errors(variances, exact_variances) < 0.05


@pytest.mark.parametrize(
    "covariance",
    [
        ga.covariance("gneiting", sill=1, range=30, time_range=3, alpha=0.7, beta=0.5, delta=0.5),
        exponential(30) + exponential(3).on("time"),
        exponential(30) * exponential(3).on("time") + exponential(20) + exponential(5).on("time"),
    ],
    ids=["gneiting", "sum", "product-sum"],
)
@pytest.mark.slow
def test_space_and_time(rng, covariance):
    stations = np.repeat(rng.uniform(0, 100, (50, 2)), 80, axis=0)
    known = with_covariate(stations).assign(t=np.tile(np.arange(80), 50))
    new = with_covariate(rng.uniform(0, 100, (TARGETS, 2))).assign(t=rng.uniform(0, 82, TARGETS))
    found, variances, exact, exact_variances = against_exact(
        rng, known, new, covariance=covariance, nugget=0.1, time="t"
    )
    assert excess_error(found, exact, exact_variances) < 0.05
    assert error_of_standard_errors(variances, exact_variances) < 0.05


@pytest.fixture(params=["corner", "scattered"])
def two_variables(request, rng):
    """100 rows of `a` among 3,900 of `b`, with correlated nuggets; and their exact algebra."""
    xy = rng.uniform(0, 100, (3_900, 2))
    primary = np.flatnonzero((xy < 25).all(axis=1) | (request.param == "scattered"))[:100]
    sill, nugget = np.array([[1, 0.9], [0.9, 1]]), np.array([[0.1, 0.06], [0.06, 0.1]])
    row, variable = np.append(primary, np.arange(len(xy))), np.repeat([0, 1], [100, len(xy)])
    pairs = np.ix_(variable, variable)
    matrix = sill[pairs] * np.exp(-cdist(xy[row], xy[row]) / 15) + nugget[pairs] * (
        row[:, None] == row
    )
    exact = Exact(matrix, np.eye(2)[variable])
    values, runs = exact.draw(rng, DRAWS), np.full((DRAWS, len(xy), 2), np.nan)
    runs[:, row, variable] = values.T
    frame = pd.concat(
        points(xy, a=a, b=b, run=run) for run, (a, b) in enumerate(runs.swapaxes(1, 2))
    )
    model = frame.geostat.fit(["a", "b"], by="run", covariance=exponential(15, sill), nugget=nugget)
    return model, exact, values, xy[row], sill[variable, 0]


@pytest.mark.slow
def test_cokriging_with_a_sparse_primary_variable(rng, two_variables):
    model, exact, values, sites, sills = two_variables
    new = rng.uniform(0, 100, (TARGETS, 2))
    cross = sills[:, None] * np.exp(-cdist(sites, new) / 15)
    expected, variances = exact.krige(values, cross, 1.0, np.tile([1.0, 0.0], (TARGETS, 1)))
    found = model.predict(points(new), kind="signal")
    predictions = found.a_prediction.to_numpy().reshape(DRAWS, -1).T
    assert excess_error(predictions, expected, variances) < 0.05
    assert error_of_standard_errors(found.a_variance[:TARGETS], variances) < 0.05


@pytest.mark.parametrize("groups", [300, 3_000])
def test_sixty_thousand_noisy_rows_in_tight_groups(rng, groups):
    def covariance(a, b):
        return (1 + (t := cdist(a, b) / 12)) * np.exp(-t)

    centres, new = rng.uniform(0, 100, (groups, 2)), rng.uniform(0, 100, (TARGETS, 2))
    size = 60_000 // groups
    exact = Exact(covariance(centres, centres) + 4 / size * np.eye(groups), np.ones((groups, 1)))
    means, noise = exact.draw(rng, 1), rng.normal(0, 2, (groups, size))
    expected, variances = exact.krige(means, covariance(centres, new), 1.0, np.ones((TARGETS, 1)))
    sites = np.repeat(centres, size, axis=0) + rng.normal(0, 0.01, (60_000, 2))
    frame = points(sites, z=(means + noise - noise.mean(axis=1, keepdims=True)).ravel())
    found = frame.geostat.krige(
        "z", points(new), covariance=matern(12, 1.5), nugget=4, kind="signal"
    )
    assert excess_error(found.prediction, expected[:, 0], variances) < 0.02
    assert error_of_standard_errors(found.variance, variances) < 0.05


@pytest.fixture
def noisy(rng):
    """1,500 rows on lines, with known errors, a covariate and a category that has few rows."""
    frame = with_covariate(
        designs.straight_lines(rng)[::2][:1_500] + rng.normal(0, 0.2, (1_500, 2))
    )
    frame["error"], frame["soil"] = rng.exponential(0.5, 1_500), np.arange(1_500) % 300 == 0
    frame["z"] = ga.simulate(frame, covariance=matern(12, 1.5), nugget=0.5, seed=1)[0].values
    return frame


@pytest.mark.parametrize(
    "options",
    [
        {"error_variance": "error"},
        {"mean": 0.0},
        {"trend": "w + C(soil)"},
        {"covariance": ga.covariance("power", scale=0.05, shape=1.2)},
        {"covariance": matern(12, 1.5) * exponential(1).on(ga.distance("region", column="soil"))},
    ],
    ids=["known errors", "known mean", "rare category", "no sill", "regions"],
)
def test_other_models(rng, noisy, options):
    model = noisy.geostat.fit("z", **{"covariance": matern(12, 1.5), "nugget": 0.1} | options)
    new = with_covariate(rng.uniform(-20, 120, (TARGETS, 2))).assign(soil=rng.random(TARGETS) < 0.3)
    found, exact = (model.predict(new, kind="signal", neighbors=n) for n in (None, "all"))
    assert 0 < excess_error(found.prediction, exact.prediction, exact.variance) < 0.02
    assert error_of_standard_errors(found.variance, exact.variance) < 0.05


def test_a_prediction_depends_neither_on_other_targets_nor_on_chunks(rng, noisy):
    model = noisy.geostat.fit("z", covariance=matern(12, 1.5), nugget=0.1, trend="x")
    new = points(rng.uniform(-500, 600, (3_000, 2)) * rng.random((3_000, 1)) ** 3)
    assert_same_map(model.predict(new).iloc[:7], model.predict(new.iloc[:7]), 1e-10)
    xr.testing.assert_allclose(
        model.predict(resolution=2, chunks=25).compute(), model.predict(resolution=2), atol=1e-10
    )


def test_the_map_depends_neither_on_units_nor_on_the_order_of_rows(rng, noisy):
    new = rng.uniform(0, 100, (TARGETS, 2))
    found = noisy.geostat.krige("z", points(new), covariance=matern(12, 1.5), nugget=0.1)
    moved = points(1e3 * noisy.get_coordinates() + 5e6, z=1e-6 * noisy.z).iloc[::-1]
    covariance = ga.covariance("matern", sill=1e-12, range=12e3, smoothness=1.5)
    other = moved.geostat.krige("z", points(1e3 * new + 5e6), covariance=covariance, nugget=1e-13)
    assert_same_map(
        found, {"prediction": 1e6 * other.prediction, "variance": 1e12 * other.variance}
    )


@pytest.mark.parametrize(
    ("design", "nugget", "trend"), [(designs.clustered, 2.0, True), (designs.uniform, 0.0, False)]
)
@pytest.mark.slow(quick_cases=1)
def test_leave_one_out_is_the_exact_one(rng, design, nugget, trend):
    frame = with_covariate(design(rng)[:3_200])
    options = {"covariance": exponential(20), "nugget": nugget}
    frame["z"] = ga.simulate(frame, **options, seed=0)[0].values
    options["trend"] = "x + w" if trend else None
    found, exact = (
        frame.geostat.fit("z", **options, neighbors=n).cross_validate() for n in (None, "all")
    )
    assert 0 < excess_error(found.prediction, exact.prediction, exact.variance - nugget) < 0.02
    assert error_of_standard_errors(found.variance - nugget, exact.variance - nugget) < 0.05


@pytest.mark.slow
def test_leave_one_out_takes_a_rows_variables_together(rng):
    frame = points(rng.uniform(0, 100, (1_900, 2)))
    a, b = ga.simulate(frame, covariance=exponential(15), nugget=0.2, n=2, seed=0).values
    frame = frame.assign(a=np.where(rng.random(1_900) < 0.7, a, np.nan), b=0.8 * a + 0.6 * b)
    cross = np.array([[1, 0.8], [0.8, 1]])
    options = {"covariance": exponential(15, cross), "nugget": 0.2 * cross}
    found, exact = (
        frame.geostat.fit(["a", "b"], **options, neighbors=n).cross_validate().dropna()
        for n in (None, "all")
    )
    assert 0 < excess_error(found.a_prediction, exact.a_prediction, exact.a_variance - 0.2) < 0.02
    assert error_of_standard_errors(found.b_variance, exact.b_variance) < 0.01


def test_folds_and_simulations_use_the_same_map(rng, noisy):
    options = {"covariance": matern(12, 1.5), "nugget": 0.5}
    model, folds = noisy.geostat.fit("z", **options), np.arange(1_500) % 10 == 0
    kriged = noisy[~folds].geostat.krige("z", noisy[folds], **options)
    assert_same_map(model.cross_validate(folds)[folds], kriged)
    new = points(rng.uniform(0, 100, (100, 2)))
    draws, kriged = (
        model.simulate(new, n=500, seed=0, kind="signal"),
        model.predict(new, kind="signal"),
    )
    assert excess_error(draws.mean("realization"), kriged.prediction, kriged.variance) < 3 / 500
    assert np.mean(draws.var("realization") / kriged.variance.values) == pytest.approx(1, abs=0.06)


def test_a_map_that_stays_short_of_exact_says_so(rng, noisy, monkeypatch):
    monkeypatch.setattr(pooled, "_LARGEST_SIZE", pooled._FIRST_SIZE)
    model = noisy.geostat.fit("z", covariance=ga.covariance("wave", sill=1, range=3), nugget=0.01)
    with pytest.warns(ga.GeostatWarning, match="short of exact kriging.*neighbors='all'"):
        model.predict(resolution=10)


@pytest.mark.slow
def test_a_simulation_that_stays_short_of_exact_says_so(noisy, monkeypatch):
    monkeypatch.setattr(pooled, "_LARGEST_SIZE", pooled._FIRST_SIZE)
    model = noisy.geostat.fit("z", covariance=ga.covariance("wave", sill=1, range=3), nugget=0.01)
    with pytest.warns(ga.ApproximationWarning) as caught:
        model.simulate(resolution=10, seed=0)
    assert any("short of exact kriging" in str(warning.message) for warning in caught)


def test_a_count_stays_the_moving_neighbourhood_and_pooling_can_be_asked_for(rng, noisy):
    options = {"covariance": matern(12, 1.5), "nugget": 0.1}
    default, counted = (noisy.geostat.fit("z", **options, neighbors=n) for n in (None, 30))
    new = points(rng.uniform(0, 100, (50, 2)))
    assert "far ones pooled" in default.summary() and "pooled" not in counted.summary()
    assert_same_map(counted.predict(new), default.predict(new, neighbors=30))
    assert_same_map(counted.predict(new, neighbors="pooled"), default.predict(new), 1e-12)


@pytest.mark.slow
def test_skeletons_do_not_change_what_a_large_system_gives(noisy, monkeypatch):
    model = noisy.geostat.fit("z", covariance=matern(25, 5), nugget=0.5, trend="x")
    quick = model.predict(resolution=0.4, kind="signal")
    monkeypatch.setattr(pooled.skeleton, "pays", lambda *sizes: False)
    assert 0 < largest_error(quick, model.predict(resolution=0.4, kind="signal")) < 0.01
