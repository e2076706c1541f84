import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import geoaccessor as ga
from geoaccessor_plugins import pieces
from tests.support import coordinates, draw, points, read_points, shared

SIZES = {"sill": 2, "range": 30, "time_range": 3}
FRECHET = pieces.Joint(of=pieces.Frechet())


@pytest.fixture
def rows(rng):
    return points(
        rng.integers(0, 6, (60, 2)) * 20, z=rng.normal(size=60), t=rng.permutation(60) / 6
    )


def lags(rows):
    (x, y), t = coordinates(rows).T, rows.t.to_numpy()
    return (np.abs(v[:, None] - v) / size for v, size in ((x, 30), (y, 30), (t, 3)))


def matrix(rows, covariance, **options):
    time = "t" if covariance.needs_time else None
    model = rows.geostat.fit("z", time=time, covariance=covariance, nugget=1, **options)
    return model.covariance_matrix(rows, rows)


def frechet(s):
    return np.array([(1 - np.exp(-v)) / v if v else 1.0 for v in s.ravel()]).reshape(s.shape)


def test_gneiting_equals_its_formula(rows):
    covariance = ga.covariance(
        "gneiting", **SIZES, alpha=0.6, beta=0.7, delta=0.4, spatial=pieces.Gamma(decay=2)
    )
    x, y, u = lags(rows)
    psi = (1 + (u**2) ** 0.6) ** 0.7
    expected = 2 * psi**-1 * (1 + (x**2 + y**2) / psi) ** -2 * (1 + u**1.2) ** -0.4
    np.testing.assert_allclose(matrix(rows, covariance), expected)


def test_gneiting_without_interaction_is_a_product_of_space_and_time(rows):
    gneiting = ga.covariance("gneiting", **SIZES, alpha=0.5, beta=0, delta=1.5)
    in_time = ga.covariance("cauchy", sill=1, range=3, shape=1, decay=1.5).on("time")
    product = ga.covariance("exponential", sill=2, range=30) * in_time
    model = rows.geostat.fit("z", time="t", covariance=product, nugget=0)
    np.testing.assert_allclose(matrix(rows, gneiting), model.covariance_matrix())


def test_porcu_equals_its_formula(rows):
    parts = {
        "psi1": pieces.Shifted(alpha=0.8, beta=0.5, a=2),
        "psi2": pieces.Logarithm(),
        "laplace": FRECHET,
    }
    covariance = ga.covariance("porcu", **SIZES, components=("x", "y", "time", "x"), **parts)
    x, y, u = lags(rows)
    psi1, psi2 = (1 + 2 * u**1.6) ** 0.5, 1 + np.log(1 + x**2)
    expected = 2 * frechet(x**2 / psi1 + y**2 / psi2) / np.sqrt(psi1 * psi2)
    np.testing.assert_allclose(matrix(rows, covariance), expected)
    spatial = ga.covariance("porcu", sill=2, range=30, components=("x", None, "y", None), **parts)
    psi1 = (1 + 2 * y**1.6) ** 0.5
    np.testing.assert_allclose(matrix(rows, spatial), 2 * frechet(x**2 / psi1) / np.sqrt(psi1))


def test_bernstein_equals_its_formulas(rows):
    x, y, u = lags(rows)
    by_axis = {"axes": ("x", "y"), "spatial": (pieces.Power(shape=0.5), pieces.Logarithm())}
    covariance = ga.covariance("bernstein", **SIZES, shape=1, time_shape=1, **by_axis)
    np.testing.assert_allclose(matrix(rows, covariance), 2 * frechet(x**0.5 + np.log(1 + y) + u))
    outer = pieces.Composed(outer=pieces.Stable(shape=0.7), inner=pieces.Logarithm(a=3))
    parts = {"laplace": pieces.Joint(of=outer), "temporal": pieces.Saturating(height=2)}
    covariance = ga.covariance("bernstein", **SIZES, shape=0.9, time_shape=1.8, **parts)
    expected = 2 * np.exp(-(np.log(1 + 3 * ((x + y) ** 0.9 + 2 * (1 - np.exp(-(u**1.8))))) ** 0.7))
    found = matrix(rows, covariance, distance=ga.distance("alpha_norm", alpha=1))
    np.testing.assert_allclose(found, expected)


GAMMAS = pieces.Independent(first=pieces.Gamma(), second=pieces.Matern())


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("gneiting", {"spatial": pieces.Stable()}),
        ("porcu", {"laplace": FRECHET, "psi1": pieces.Shifted(), "psi2": pieces.Saturating()}),
        (
            "porcu",
            {"components": ("x", "y", "time", "time"), "laplace": GAMMAS, "psi2": pieces.Power()},
        ),
        (
            "bernstein",
            {"laplace": GAMMAS, "spatial": pieces.Shifted(), "temporal": pieces.Logarithm()},
        ),
        ("bernstein", {"axes": ("x", "y"), "spatial": pieces.Power()}),
    ],
)
@pytest.mark.slow(quick_cases=1)
def test_families_are_positive_definite_over_their_whole_range(name, options):
    ga.testing.check_covariance(ga.covariance(name, **options))


def test_a_spatial_distance_that_does_not_suit_is_refused(rows):
    for name in ("gneiting", "porcu"):
        with pytest.raises(ga.InvalidModelError, match="(?s)not proven.*bernstein.*chordal"):
            rows.geostat.fit("z", time="t", covariance=name, distance="great_circle")
    assert not ga.check("great_circle", ga.covariance("bernstein", shape=1.5)).valid


def test_a_piece_of_the_wrong_family_is_refused():
    with pytest.raises(ga.InvalidModelError, match="must be a CompletelyMonotone"):
        ga.covariance("gneiting", spatial=pieces.Power())


def test_time_and_covariance_must_go_together(rows):
    with pytest.raises(ga.GeostatError, match="time="):
        rows.geostat.fit("z", covariance="gneiting")
    with pytest.raises(ga.GeostatError, match="ignores time"):
        rows.geostat.fit("z", time="t")


def nonseparable(rng, ndim=2, stations=25, days=24):
    places, t = (
        np.tile(rng.uniform(0, 100, (stations, ndim)), (days, 1)),
        np.repeat(np.arange(days), stations),
    )
    g = 1 + np.abs(t[:, None] - t) ** 1.6 / 2**1.6
    truth = g**-0.2 * g ** (-0.9 * ndim / 2) * np.exp(-cdist(places, places) / 30 / g**0.45)
    return places, t, truth + 0.02 * np.eye(len(t))


@pytest.mark.slow
def test_the_parameters_of_a_nonseparable_field_are_recovered(rng):
    places, t, truth = nonseparable(rng, days=14)
    runs = pd.concat(points(places, z=z, t=t, run=i) for i, z in enumerate(draw(truth, rng, 30).T))
    model = runs.geostat.fit("z", time="t", by="run", covariance="gneiting")
    expected = {"sill": 1, "range": 30, "time_range": 2, "alpha": 0.8, "beta": 0.9}
    for name, value in expected.items():
        assert model.params[name] == pytest.approx(value, rel=0.25)


@pytest.mark.parametrize("name", ["gneiting", "porcu", "bernstein"])
@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.slow(quick_cases=3)
def test_the_defaults_fit_without_tuning(rng, name, ndim):
    places, t, truth = nonseparable(rng, ndim, stations=16, days=14)
    frame = points(places, z=draw(truth, rng), t=t)
    model = frame.geostat.fit("z", time="t", covariance=name, use_z=ndim == 3)
    assert model.converged
    scores = ga.scores(model.cross_validate())
    assert scores["rmse"] < 0.8 * frame.z.std()
    assert scores["mean_squared_zscore"] == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_irish_wind():
    stations = read_points("data/irish_wind_stations.csv", 4326)
    wind = pd.read_csv(shared("data/irish_wind.csv"), parse_dates=["date"]).iloc[:150]
    rows = stations.merge(wind.melt("date", var_name="station", value_name="speed"))
    rows["speed"], split = np.sqrt(rows.speed), wind.date[60]
    rows["speed"] -= rows.station.map(rows[rows.date < split].groupby("station").speed.mean())
    past = rows[rows.date < split]
    model = past.geostat.fit("speed", time="date", covariance="gneiting")
    separable = past.geostat.fit("speed", time="date", covariance=ga.covariance("gneiting", beta=0))
    assert model.loglik >= separable.loglik - 1e-4

    errors, held = [], {"covariance": model.covariance, "nugget": model.params["nugget"], "mean": 0}
    for day in wind.date[60:]:
        lag = (day - rows.date).dt.days
        forecast = rows[lag.between(1, 5)].geostat.krige(
            "speed", rows[lag == 0], time="date", **held
        )
        truth = rows.speed[lag == 0].to_numpy()
        errors.append(
            [truth - forecast.prediction.to_numpy(), truth - rows.speed[lag == 1].to_numpy()]
        )
    kriged, persistence = np.sqrt(np.square(errors).mean(axis=(0, 2)))
    assert kriged < 0.95 * persistence


@pytest.mark.parametrize(
    ("is_summed", "expected"),
    [
        (False, [[2.50881585, 0.916765341], [3.89146808, 0.984049239]]),
        (True, [[2.48132058, 1.48771880], [3.94820197, 1.60562987]]),
    ],
)
def test_the_metric_and_sum_metric_models_are_those_of_gstat(is_summed, expected):
    """The figures are from `krigeST` of gstat 2.1.0."""
    xy = [(0, 0), (30, 60), (70, 10), (20, 95), (90, 80), (55, 45)]
    known = points(xy, t=[0, 0, 1, 2, 3, 3], z=[1, 3, 2, 5, 4, 2.5])
    covariance = ga.covariance("spherical", sill=2, range=120).on(
        ga.distance("space_time", speed=25)
    )
    if is_summed:
        covariance += ga.covariance("exponential", sill=1, range=50)
        covariance += ga.covariance("exponential", sill=0.5, range=2).on("time")
    targets = points([(40, 40), (10, 70)], t=[1, 2])
    result = known.geostat.krige("z", targets, time="t", covariance=covariance, nugget=0)
    np.testing.assert_allclose(result[["prediction", "variance"]], expected, rtol=1e-7)


def test_a_frozen_field_arrives_downwind_unchanged(rng):
    wind = ga.distance("space_time", speed=0, east=30, north=-10)
    given = {"covariance": ga.covariance("exponential", sill=1, range=20), "nugget": 0}
    today = points(rng.uniform(0, 100, (9, 2)), t=0, z=np.arange(9.0))
    later = today.set_geometry(today.translate(60, -20)).assign(t=2)
    result = today.geostat.krige("z", later, time="t", distance=wind, **given)
    np.testing.assert_allclose(result.prediction, today.z, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("length", "duration"), [(1, 1), (1e3, 1), (1e-2, 86_400)])
def test_a_drift_is_recovered_in_any_unit(length, duration, rng):
    xy, t = np.tile(rng.uniform(0, 100, (30, 2)), (12, 1)), np.arange(12).repeat(30)
    moved = np.column_stack([xy - np.outer(t, [-15, 8]), 5 * t])
    z = draw(np.exp(-cdist(moved, moved) / 40) + 0.01 * np.eye(360), rng)
    free = ga.distance("space_time", east=ga.Estimate(), north=ga.Estimate())
    model = points(length * xy, z=z, t=1e6 + duration * t).geostat.fit(
        "z", time="t", distance=free, covariance="exponential"
    )
    speeds = np.array([model.params[name] for name in ("east", "north", "speed")])
    np.testing.assert_allclose(speeds * duration / length, [-15, 8, 5], atol=2)
    assert len(model.plot(time_lags=2).lines) == 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::geoaccessor.DataWarning")
def test_irish_wind_drifts_east():
    """The gains are those of the same models by plain algebra: 54, and 0.668 to 0.650."""
    wind = pd.read_csv(shared("data/irish_wind.csv"), parse_dates=["date"], index_col="date")
    roots = np.sqrt(wind.drop(columns="ROS"))
    angles = 2 * np.pi * np.outer(roots.index.day_of_year, [1, 2]) / 365.25
    seasons = np.column_stack([np.sin(angles), np.cos(angles)])
    roots = roots.sub(seasons @ np.linalg.lstsq(seasons, roots.mean(axis=1))[0], axis=0)
    anomalies = (roots - roots.mean()).reset_index(drop=True).rename_axis("day").reset_index()
    stations = read_points("data/irish_wind_stations.csv", 4326)
    rows = stations.merge(anomalies.melt("day", var_name="station", value_name="z"))
    past = rows.query("day < 1000").eval("run = day // 5").eval("day = day % 5")
    runs = (rows[rows.day.between(d - 3, d)].assign(run=d) for d in range(1_000, 2_000, 2))
    later = pd.concat(runs, ignore_index=True).eval("day = day - run")
    known, hidden = later.query("day < 0"), later.query("day == 0")

    drifting = ga.distance("space_time", east=ga.Estimate(), north=ga.Estimate())
    separable = ga.covariance("exponential") * ga.covariance("exponential").on("time")
    options, models, errors = {"time": "day", "by": "run", "mean": 0}, [], []
    for covariance in ("gneiting", separable + ga.covariance("gaussian").on(drifting)):
        models.append(model := past.geostat.fit("z", covariance=covariance, **options))
        held = {"covariance": model.covariance, "nugget": model.params["nugget"]}
        errors.append(
            np.std(known.geostat.krige("z", hidden, **held, **options).prediction - hidden.z)
        )
    assert models[1].loglik - models[0].loglik == pytest.approx(54, abs=4)
    assert models[1].params["1.east"] == pytest.approx(333e3, rel=0.15)
    np.testing.assert_allclose(errors, [0.668, 0.650], atol=0.003)


def test_a_search_for_the_speed_that_starts_at_zero_is_refused_and_not_frozen():
    with pytest.raises(ga.InvalidModelError, match="speed.*above 0"):
        ga.distance("space_time", speed=ga.Estimate(start=0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("times", "unit"),
    [(np.arange(2000, 2030), "units of when"), (pd.date_range("2000", periods=30), "days")],
)
def test_distances_in_time_have_the_unit_of_the_times(rng, times, unit):
    rows = points(rng.uniform(size=(30, 2)), v=rng.normal(size=30), when=times)
    assert rows.geostat.distances("time", time="when").units == unit
    assert rows.geostat.variogram("v", distance="time", time="when").lag.units == unit
