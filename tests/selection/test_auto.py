import re

import numpy as np
import pandas as pd
import pytest

import geoaccessor as ga
from geoaccessor.selection import auto
from geoaccessor.selection.plans import plans_for
from tests import catalogue, saved_models
from tests.benchmarks.tasks import TASKS, held_out_scores
from tests.support import coordinates, field, points

quiet = pytest.mark.filterwarnings("error::geoaccessor.GeostatWarning")


@quiet
def test_swiss_rainfall_gains_says_why_and_is_saved(tmp_path):
    known, hidden, _ = TASKS["Swiss rainfall"](0)
    model = known.geostat.fit("v", auto=True)
    assert held_out_scores(model, hidden)[0] < 58  # the default gives 62
    note = r"changes to the default: square root, anisotropy\. .* RMSE is \d+% lower"
    assert re.search(note, " ".join(model.summary().split()))
    chosen = model.candidates.query("chosen").squeeze()
    assert (chosen["transform"], chosen.distance) == ("sqrt", "anisotropic()")
    model.save(tmp_path / "model")
    pd.testing.assert_frame_equal(ga.load(tmp_path / "model").candidates, model.candidates)
    assert saved_models.version_of(tmp_path / "model") == 3


def test_a_plain_field_keeps_a_plain_model(samples):
    model = samples.geostat.fit("z", auto=True)
    assert model.distance.name == "euclidean"
    assert model.candidates.query("chosen")["transform"].item() == "none"
    assert samples.geostat.fit("z").candidates is None


@pytest.mark.slow(quick_cases=1)
@pytest.mark.parametrize(
    ("given", "held"),
    [
        ({"transform": "none", "covariance": "matern"}, ["transform", "covariance"]),
        ({"distance": "euclidean", "nugget": 0.1}, ["transform", "distance"]),
        ({"covariance": ga.covariance("spherical", sill=2)}, ["transform", "covariance"]),
    ],
)
def test_what_the_user_gave_is_held(samples, given, held):
    table = samples.assign(z=np.exp(samples.z - 10)).geostat.fit("z", auto=True, **given).candidates
    assert len(table) > 1
    assert (table[held].nunique() == 1).all()


@pytest.mark.parametrize("name", ["water", "streets", "network tree"])
@pytest.mark.slow(quick_cases=1)
def test_a_confined_or_foreign_distance_is_tried_with_the_straight_line(name):
    frame, distance = catalogue.case(name)
    model = frame[:50].geostat.fit("z", distance=distance, auto=True)
    assert "euclidean" in model.candidates.covariance["sum with the straight line"]
    assert model.verdict.valid
    assert not model.candidates.outcome.str.startswith("failed").any()


def test_anisotropy_is_found_in_degrees_and_across_the_date_line():
    known, _, _ = TASKS["anisotropic field"](1)
    east, north = coordinates(known).T / 1000
    frame = points(
        np.column_stack([(359 + 2 * east) % 360 - 180, 60 + north]), 4326, v=known.v.values
    )
    flat = known.geostat.fit("v", distance="anisotropic").params
    found = frame.geostat.fit("v", auto=True, transform="none", covariance="matern").params
    assert found["azimuth"] == pytest.approx(flat["azimuth"], abs=2)
    assert found["ratio"] == pytest.approx(flat["ratio"], rel=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::geoaccessor.GeostatWarning")
def test_boreholes_warn_unless_their_layers_are_modelled():
    known, hidden, options = TASKS["boreholes"](0)
    known, options = known[::2], options | {"covariance": ga.covariance("matern", smoothness=1.5)}
    with pytest.warns(ga.GeostatWarning, match="z is ignored.*use_z=True"):
        known.geostat.fit("v", covariance="exponential")
    with pytest.warns(ga.GeostatWarning, match="vertical range seems 0.0"):
        plain = known.geostat.fit("v", **options)
    chosen = known.geostat.fit("v", auto=True, transform="none", **options)
    assert held_out_scores(chosen, hidden)[0] < 0.4 * held_out_scores(plain, hidden)[0]


@quiet
def test_ground_heights_and_isotropic_volumes_earn_no_warning(samples, rng):
    draped = points(np.column_stack([coordinates(samples), samples.depth]), z=samples.z.values)
    draped.geostat.fit("z", covariance="exponential")
    volume = points(rng.uniform(0, 500, (150, 3)))
    covariance = ga.covariance("exponential", sill=1, range=100)
    volume["v"] = ga.simulate(volume, covariance=covariance, use_z=True, seed=0)[0].values
    assert volume.geostat.fit("v", covariance="exponential", use_z=True).converged


def test_the_vertical_variogram_is_that_of_pairs_down_each_hole():
    known, _, _ = TASKS["boreholes"](0)
    found = known.geostat.variogram("v", use_z=True, dip=90, tolerance=1, bins=[0.5, 1.5, 2.5])
    holes = known.v.to_numpy().reshape(24, -1)
    expected = [np.square(holes[:, lag:] - holes[:, :-lag]).mean() / 2 for lag in (1, 2)]
    np.testing.assert_allclose(found.semivariance, expected)
    assert known.geostat.variogram("v", use_z=True, dip=90).lag.max() < 7
    with pytest.raises(ga.GeostatError, match="dip needs use_z"):
        field(30).geostat.variogram("z", dip=90)


@pytest.mark.filterwarnings("ignore::geoaccessor.GeostatWarning")
def test_fill_and_krige_take_it(raster):
    assert raster.geostat.fill(auto=True, covariance="exponential").notnull().all()
    assert raster.geostat.krige(raster, auto=True, covariance="exponential").variance.min() > 0


def test_large_data_are_judged_in_holes(monkeypatch):
    monkeypatch.setattr("geoaccessor.common.thresholds.EXACT_FIT_UP_TO", 200)
    monkeypatch.setattr("geoaccessor.common.thresholds.CANDIDATES_ON_A_PART_FROM", 600)
    frame = field(900)
    model = frame.assign(z=np.exp(1.5 * (frame.z - 10))).geostat.fit(
        "z", auto=True, covariance="exponential", distance="euclidean"
    )
    assert re.match(r"kept: CRPS .*\(in gaps", model.candidates.outcome["square root"])
    assert "900 rows" in model.summary()


@pytest.mark.slow
@quiet
def test_a_typing_error_brings_heavy_tails():
    frame = field(280, 1)
    clean, hidden = frame[:80], frame[80:].assign(v=frame.z)
    typo = clean.assign(z=clean.z * np.where(clean.index == 7, 10, 1))
    robust = typo.geostat.fit("z", auto=True)
    assert robust.candidates.outcome["heavy tails"].startswith("kept")
    assert (
        held_out_scores(robust, hidden)[0]
        < 1.15 * held_out_scores(clean.geostat.fit("z"), hidden)[0]
    )


def test_krige_judges_by_its_targets(samples, monkeypatch):
    plans = []
    monkeypatch.setattr(
        auto, "plans_for", lambda *given: plans.append(plans_for(*given)) or plans[-1]
    )
    options = {"auto": True, "covariance": "exponential", "distance": "euclidean"}
    samples.geostat.fit("z", **options)
    for shift in (0, 1_500):
        samples.geostat.krige("z", field(30, 5).translate(shift), **options)
    blocks, near, far = ([*each.values()][1] for each in plans)
    assert len(blocks.folds) == 9
    assert np.median(far.radii) > 3 * np.median(near.radii)
