from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit
from scipy.spatial import procrustes
from scipy.spatial.distance import cdist, pdist

import geoaccessor as ga
from tests.benchmarks.warps import ratios_to_stationary
from tests.support import draw, points, read_points

STATIONS = np.random.default_rng(0).uniform(0, 100, (40, 2))
NEW = points(np.random.default_rng(1).uniform(10, 90, (30, 2)))


def survey(warp, days=600, missing=0.1):
    rng = np.random.default_rng(2)
    values = draw(np.exp(-cdist(warp(STATIONS), warp(STATIONS)) / 80), rng, days).T.ravel()
    rows = points(np.tile(STATIONS, (days, 1)), z=values, day=np.repeat(np.arange(days), 40))
    return rows[(rng.random(len(rows)) >= missing) | (rows.day >= 40)]


def learn(rows, **options):
    distance = ga.distance("deformation", **options)
    covariance = ga.covariance("exponential", sill=1, range=80)
    return rows.geostat.fit(
        "z", by="day", distance=distance, covariance=covariance, nugget=0.01
    ).distance


def bend(xy):
    x, y = xy.T
    return np.column_stack([x + 0.01 * x**2, y + 20 * np.sin(x / 35)])


def warped(distance, frame):
    return distance.coordinates(ga.Sites(coordinates=frame.get_coordinates().to_numpy()))


def test_a_smooth_deformation_is_recovered_at_new_sites_up_to_a_similarity():
    distance, new = learn(survey(bend)), NEW.get_coordinates().to_numpy()
    assert not distance.folded
    assert procrustes(bend(new), warped(distance, NEW))[2] < 0.1 * procrustes(bend(new), new)[2]


@pytest.mark.parametrize("smoothing", [None, np.inf])
def test_an_affine_deformation_is_geometric_anisotropy(smoothing):
    anisotropic = ga.distance("anisotropic", azimuth=30, ratio=0.4)
    distance = learn(survey(anisotropic.search_coordinates), smoothing=smoothing)
    ratios = pdist(warped(distance, NEW)) / pdist(
        anisotropic.search_coordinates(NEW.get_coordinates().to_numpy())
    )
    assert ratios.std() / ratios.mean() < 0.05


@pytest.mark.parametrize("ndim", [2, 3])
def test_pinned_stations_stay_put_and_do_not_change_the_dispersions(ndim):
    rows, found = survey(bend, days=100), []
    for pinned in (STATIONS[[0, 1]], STATIONS[[7, 30]]):
        distance = learn(rows, pinned=pinned, smoothing=1e-3, ndim=ndim)
        np.testing.assert_allclose(warped(distance, points(pinned))[:, :2], pinned)
        found.append(distance.dispersion_at(NEW.geostat.distances(distance)))
    np.testing.assert_allclose(*found, atol=1e-9)


@pytest.mark.slow
def test_a_forced_fold_is_reported_and_by_default_avoided():
    rows = survey(lambda xy: np.column_stack([3 * np.abs(xy[:, 0] - 35), xy[:, 1]]))
    with pytest.warns(ga.GeostatWarning, match="folds over"):
        assert learn(rows, smoothing=1e-5).folded
    assert not learn(rows).folded


def test_too_few_replicates_are_named():
    rows = survey(bend, days=4)
    with pytest.raises(ga.DataError, match="too few replicates"):
        learn(rows)
    with pytest.raises(ga.DataError, match="Fit a model with it"):
        rows.geostat.distances("deformation")
    with pytest.raises(ga.InvalidModelError, match="prewhiten.* need replicates"):
        rows.geostat.fit("z", distance=ga.distance("deformation", prewhiten=1))


@pytest.mark.filterwarnings("ignore:.*ridge")
@pytest.mark.slow
def test_noaa_dispersions_at_held_out_stations():
    rows = read_points("data/noaa_tmax_1993.csv", 4326)
    table = pd.DataFrame(rows).pivot(index="date", columns="station", values="tmax_f")
    stations = rows.drop_duplicates("station").set_index("station").loc[table.columns]
    held, (i, j) = np.arange(len(stations)) % 4 == 0, np.triu_indices(len(stations), 1)
    observed, tested = 2 * (1 - table.corr().to_numpy()[i, j]), held[i] | held[j]

    def curve(lag, nugget, sill, reach, shape):
        return nugget + sill * (1 - np.exp(-((lag / reach) ** shape)))

    lags = stations.geostat.distances().values[i, j] / 1e6
    isotropic = curve(
        lags, *curve_fit(curve, lags[~tested], observed[~tested], bounds=(0, [2, 4, 100, 2]))[0]
    )
    known = rows[rows.station.isin(stations.index[~held])]
    distance = known.geostat.fit(
        "tmax_f", by="date", distance="deformation", covariance="exponential"
    ).distance
    deformed = distance.dispersion_at(stations.geostat.distances(distance).values[i, j])
    before, after = (np.sqrt(np.mean((m - observed)[tested] ** 2)) for m in (isotropic, deformed))
    assert after <= 0.75 * before


@pytest.mark.slow
def test_prewhitening_recovers_the_correlations_of_autocorrelated_series(rng):
    correlations, persistence = np.exp(-cdist(STATIONS, STATIONS) / 80), rng.choice([0.2, 0.9], 40)
    series = draw(correlations, rng, 1_500).T
    for day in range(1, len(series)):
        series[day] += persistence * series[day - 1]
    rows = points(np.tile(STATIONS, (1_500, 1)), z=series.ravel(), day=np.arange(1_500).repeat(40))
    rows = rows[(rng.random(len(rows)) > 0.1) | (rows.day > 30)].sample(frac=1, random_state=0)
    errors = []
    for order in (0, 1):
        pairs = learn(rows, prewhiten=order, smoothing=np.inf).dispersions
        errors.append(np.abs(1 - pairs.observed / 2 - np.exp(-pairs.distance_before / 80)).mean())
    assert errors[1] < 0.025 < 0.1 < errors[0]


@pytest.mark.slow
@pytest.mark.parametrize("metres", [1e-3, 1, 1e3])
def test_a_warp_with_heights_also_learns_how_much_they_count(metres, rng):
    """Each place has two stations, which differ far more than the gap in depth implies."""
    xy, depths = np.tile(STATIONS, (2, 1)), rng.uniform(0, 1, 80)
    true = np.column_stack([bend(xy), 60 * depths])
    values = draw(np.exp(-cdist(true, true) / 80), rng, 400).T.ravel()
    stations = np.column_stack([xy, metres * depths])
    rows = points(np.tile(stations, (400, 1)), v=values, day=np.arange(400).repeat(80))
    options = {"by": "day", "covariance": "exponential", "use_z": True}
    distance = rows.geostat.fit(
        "v", distance=ga.distance("deformation", smoothing=1e-3), **options
    ).distance
    ratios = pdist(distance.coordinates(ga.Sites(coordinates=stations))) / pdist(true)
    assert ratios.std() / ratios.mean() < 0.08
    assert distance.validity(3).euclidean_dim == 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::geoaccessor.GeostatWarning")
@pytest.mark.parametrize(("field", "most"), [("ridge", 0.9), ("stationary", 1.03)])
def test_a_warp_from_one_realisation_pays_and_does_no_harm(field, most):
    assert ratios_to_stationary("space", field, 1.5, [0], count=200)["rmse"] < most


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::geoaccessor.GeostatWarning")
@pytest.mark.parametrize(("field", "most"), [("storm", 0.9), ("stationary", 1.03)])
def test_a_warp_of_time_pays_and_does_no_harm(field, most):
    assert ratios_to_stationary("time", field, 1.5, range(3))["crps"] < most


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::geoaccessor.GeostatWarning")
def test_a_warp_from_one_realisation_is_kept_and_works_with_heights(rng, tmp_path):
    xyz = rng.uniform(0, [100, 100, 1], (90, 3))
    rows = points(xyz, v=np.sin(xyz[:, 0] / 20) + np.sin(6 * xyz[:, 2]) + rng.normal(0, 0.05, 90))
    options = {"use_z": True, "covariance": "gaussian"}
    model = rows.geostat.fit("v", distance=ga.distance("deformation", smoothing=np.inf), **options)
    assert model.params["vertical_ratio"] < 0.03
    assert not model.distance.folded
    assert model.distance.plot_grid().get_xlabel().startswith("warped x")
    model.save(tmp_path / "model")
    again = rows[:50].geostat.fit("v", distance=ga.load(tmp_path / "model").distance, **options)
    assert rows.geostat.distances(again.distance, use_z=True).equals(
        rows.geostat.distances(model.distance, use_z=True)
    )


@pytest.mark.filterwarnings("ignore::geoaccessor.GeostatWarning")
def test_warped_time_increases_and_keeps_the_length_of_the_period(rng):
    days = np.linspace(0, 30, 40)
    rows = points(np.zeros((40, 2)), t=days, z=np.sin(days**2 / 60) + rng.normal(0, 0.02, 40))
    warp = ga.distance("time", warp=True)
    fitted = rows.geostat.fit("z", time="t", distance=warp, covariance="gaussian").distance
    clock = fitted.search_coordinates(np.arange(-10.0, 41)[:, None])[:, 0]
    assert (np.diff(clock) > 0).all()
    assert clock[40] - clock[10] == pytest.approx(30)
    assert np.diff(clock)[35] > 2 * np.diff(clock)[15]


@pytest.mark.slow
def test_a_warp_recognises_its_own_anomalies_in_any_order_and_no_others(rng):
    rows = survey(bend, days=30, missing=0)
    rows["z"] -= rows.z.mean()
    warp = learn(rows, smoothing=np.inf)
    given = {"by": "day", "covariance": ga.covariance("exponential", sill=1, range=80), "nugget": 1}
    same, other = (
        data.geostat.fit("z", distance=warp, **given).distance.learned_parameters()
        for data in (rows.sample(frac=1, random_state=0), rows.assign(z=rng.permutation(rows.z)))
    )
    assert same == warp.learned_parameters() > other == 0


@pytest.mark.slow
def test_a_loaded_warp_gives_the_dispersions_at_a_list_of_distances():
    warp = ga.load(Path(__file__).parents[1] / "fixtures/format-1/deformation.geostat").distance
    np.testing.assert_array_equal(warp.dispersion_at([1, 2]), warp.dispersion_at(np.array([1, 2])))


@pytest.mark.slow
def test_a_map_warns_if_the_estimated_warp_folds():
    rng = np.random.default_rng(0)
    x, y = (xy := rng.uniform(-1, 1, (90, 2))).T
    mirrored = points(xy, v=np.sin(5 * np.abs(x)) + np.sin(2 * y) + rng.normal(0, 0.05, 90))
    loose, stiff = (
        mirrored.geostat.fit(
            "v", distance=ga.distance("deformation", smoothing=smoothing), covariance="gaussian"
        )
        for smoothing in (0.01, 10)
    )
    stiff.predict(resolution=0.5)
    with pytest.warns(ga.PredictionWarning, match="warp folds the map"):
        loose.predict(resolution=0.5)
