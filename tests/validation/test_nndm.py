"""Validation that resembles the map, and the baselines beside it."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial.distance import cdist

import geoaccessor as ga
from geoaccessor.common import thresholds
from geoaccessor.validation.baselines import baseline_scores
from geoaccessor.validation.cross_validation import make_plan
from tests.benchmarks import tasks
from tests.support import coordinates, draw, field, points


def clusters(rng, rows=400):
    return np.repeat(rng.uniform(0, 1000, (40, 2)), rows // 40, 0) + rng.normal(0, 10, (rows, 2))


DESIGNS = {"clusters": clusters, "lines": tasks.on_lines, "boreholes": tasks.down_boreholes}


def known_model(design, seed):
    deep = design is tasks.down_boreholes
    task = tasks.simulated(design, [(1, [300, 300, 3] if deep else [100, 100], 1.0)], 0.05)
    known, hidden, options = task(seed)
    layers = ga.distance("anisotropic", azimuth=0, ratio=1, vertical_ratio=0.01)
    covariance = ga.covariance("matern", sill=1, range=300 if deep else 100, smoothness=1)
    model = known.geostat.fit("v", covariance=covariance, nugget=0.0025, distance=layers, **options)
    return model, hidden


def error_ratio(model, hidden):
    truth = ga.scores(model.predict(hidden).assign(observed=hidden.v)).rmse
    return ga.scores(model.cross_validate(like=hidden)).rmse / truth


@pytest.mark.parametrize("design", DESIGNS)
def test_it_comes_near_the_true_error_where_leave_one_out_flatters(design):
    cases = [known_model(DESIGNS[design], seed) for seed in range(4)]
    assert np.mean([error_ratio(*case) for case in cases]) == pytest.approx(1, abs=0.2)
    with pytest.warns(ga.GeostatWarning, match="Leave-one-out flatters.*like="):
        cases[0][0].cross_validate()


@pytest.mark.slow
def test_large_data_get_holes():
    ratios = [error_ratio(*known_model(lambda rng: clusters(rng, 3_200), s)) for s in range(3)]
    assert np.mean(ratios) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_baselines_hide_the_same_neighbours_as_the_model_on_large_data(rng, given, monkeypatch):
    xy = clusters(rng)
    model = points(xy, z=np.sin(xy[:, 0] / 100)).geostat.fit("z", **given)
    samples = model._fitted.problem.samples
    plan = make_plan(model._fitted, like=shapely.box(0, 0, 1000, 1000))
    expected = baseline_scores(samples, plan).rmse["nearest sample"]
    monkeypatch.setattr(thresholds, "EXACT_FIT_UP_TO", 200)
    assert baseline_scores(samples, plan).rmse["nearest sample"] == pytest.approx(expected)


@pytest.mark.filterwarnings("error::geoaccessor.GeostatWarning")
def test_scattered_samples_are_not_flattered(samples, given, raster):
    model = samples.geostat.fit("z", trend="depth", **given)
    plain = ga.scores(model.cross_validate()).rmse
    for like in (shapely.box(0, 0, 1000, 1000), raster, raster.isnull(), samples.translate(60, 9)):
        assert ga.scores(model.cross_validate(like=like)).rmse == pytest.approx(plain, rel=0.4)
    with pytest.raises(ga.GeostatError, match="makes its own folds"):
        model.cross_validate(5, like=raster)


def test_each_row_is_kriged_from_those_beyond_its_radius(samples, given):
    model, far = samples.geostat.fit("z", trend="x", **given), points([[1200, 0], [500, 1100]])
    found, plan = model.cross_validate(like=far), make_plan(model._fitted, like=far)
    for row in (0, 17, 55):
        kept = samples[samples.distance(samples.geometry[row]) >= plan.radii[row]]
        assert len(kept) < 79
        expected = kept.geostat.krige("z", samples.iloc[[row]], trend="x", **given)
        np.testing.assert_allclose(found.iloc[[row], 1:3], expected.iloc[:, :2])


@pytest.mark.parametrize("folds", [None, np.arange(80) % 4])
def test_baselines_equal_their_formulas(samples, given, folds):
    table = ga.compare({"ours": samples.geostat.fit("z", **given)}, folds, baselines=True)
    labels, z = np.arange(80) if folds is None else folds, samples.z.to_numpy()
    gaps = np.where(labels[:, None] == labels, np.inf, cdist(*[coordinates(samples)] * 2))
    for name, weights in {
        "inverse distance": gaps**-2,
        "nearest sample": gaps == gaps.min(axis=1, keepdims=True),
        "mean": np.isfinite(gaps),
    }.items():
        errors = weights @ z / weights.sum(axis=1) - z
        assert table.rmse[name] == pytest.approx(np.sqrt(np.square(errors).mean()))
    assert table.rmse.idxmin() == "ours"


@pytest.mark.filterwarnings("ignore::geoaccessor.GeostatWarning")
@pytest.mark.slow
def test_a_deformation_does_not_win_on_stationary_data():
    wins = []
    for seed in range(3):
        rng, xy = np.random.default_rng(seed), coordinates(field(20, seed))
        z = draw(np.exp(-cdist(xy, xy) / 400) + 0.05 * np.eye(20), rng, 30)
        rows = pd.concat(points(xy, day=day, z=z[:, day]) for day in range(30))
        models = {
            name: rows.geostat.fit("z", by="day", distance=name, covariance="exponential")
            for name in ("euclidean", "deformation")
        }
        wins += ga.compare(models)[["delta_aic", "rmse"]].idxmin().tolist()
    assert set(wins) == {"euclidean"}
