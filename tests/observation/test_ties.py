import numpy as np
import pandas as pd
import pytest

import geoaccessor as ga
from tests.support import assert_same_map, field, points, shared

QUICK = {"covariance": "exponential"}


def rain(n=400, wet=0.2, seed=0):
    frame = field(n, seed, range_=100)
    return frame.assign(rain=10 * (frame.z - frame.z.quantile(1 - wet)).clip(0) ** 2)


def worst_miss(mapped, values, thresholds):
    chances = mapped.filter(like="exceeds").mean().to_numpy()
    return np.abs(chances - [(values > threshold).mean() for threshold in thresholds]).max()


@pytest.mark.slow(quick_cases=1)
@pytest.mark.parametrize("options", [{"transform": "normal_score"}, {"auto": True}])
def test_the_mean_probability_is_the_share_above_a_threshold(options):
    frame, thresholds = rain(), [0, 1e-9, 0.1, 1, 5]
    model = frame[:150].geostat.fit("rain", **options, **QUICK)
    mapped = model.predict(frame[150:], exceeds=thresholds)
    assert worst_miss(mapped, frame.rain[:150], thresholds) < 0.05
    assert "count as limits" in model.summary()


@pytest.mark.slow
def test_every_value_may_be_tied():
    frame = field(400, range_=100)
    for classes in (frame.z.round(), 1.0 * (frame.z > 10.5)):
        thresholds = sorted({*classes, *(classes + 0.5)})
        model = frame.assign(z=classes)[:120].geostat.fit("z", transform="normal_score", **QUICK)
        mapped = model.predict(frame[120:], exceeds=thresholds)
        assert worst_miss(mapped, classes[:120], thresholds) < 0.05


def test_zeros_as_limits_are_the_censored_model():
    frame = rain(80, 0.5).assign(dry=lambda f: f.rain == 0)
    given = {"covariance": ga.covariance("exponential", sill=9, range=100), "nugget": 0.5}
    given |= {"transform": "sqrt", "distance": "euclidean", "resolution": 250, "exceeds": 0}
    tied = frame.geostat.krige("rain", auto=True, **given)
    censored = frame.geostat.krige("rain", family=ga.family("censored", below="dry"), **given)
    assert_same_map(tied, censored, 0.01)


def test_a_day_that_is_dry_everywhere_maps_as_dry(tmp_path):
    days = pd.concat(rain(50, 0.5, day).assign(day=day) for day in range(3)).reset_index()
    days.loc[days.day == 1, "rain"] = 0.0
    model = days.geostat.fit("rain", by="day", transform="normal_score", **QUICK)
    mapped = model.predict(resolution=250, exceeds=0)
    assert mapped.exceeds_0.sel(day=1).max() < 0.02 < 0.3 < mapped.exceeds_0.sel(day=0).mean()
    assert ga.scores(model.cross_validate(2))["coverage"] > 0.9
    model.save(tmp_path / "model")
    assert_same_map(ga.load(tmp_path / "model").predict(resolution=250), mapped)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"transform": "normal_score"}, {"auto": True}])
@pytest.mark.parametrize("trend", [None, "sqrt(radar)"])
def test_probabilities_at_real_gauges(options, trend):
    table = pd.read_csv(shared("data/openrainer_gauges.csv")).dropna()
    gauges = points(table[["longitude", "latitude"]], 4326, **table.reset_index(drop=True))
    is_hidden, thresholds = pd.factorize(gauges.id)[0] % 2 == 1, [0, 0.1, 0.2, 0.5, 1, 2, 5]
    model = gauges[~is_hidden].geostat.fit("rain", by="time", trend=trend, **options)
    mapped = model.predict(gauges[is_hidden], exceeds=thresholds)
    assert worst_miss(mapped, gauges.rain[is_hidden], thresholds) < 0.05


@pytest.mark.parametrize(
    ("options", "mend"),
    [
        ({"transform": "sqrt"}, "auto=True or transform='normal_score'"),
        ({"transform": "normal_score", "method": "wls"}, "without scale="),
    ],
)
def test_a_fit_that_takes_many_zeros_for_values_says_what_to_use(options, mend):
    with pytest.warns(ga.FitWarning, match=f"80% of the values.*{mend}"):
        rain(100).geostat.fit("rain", **options, **QUICK)


@pytest.mark.parametrize("options", [{"kind": "exact"}, {"kind": "signal"}])
def test_non_detects_never_pass_their_limit(options):
    frame = field(60).assign(below=lambda f: f.z < 10, z=lambda f: f.z.clip(10))
    family, nugget = ga.family("censored", below="below"), 0.1 * (options["kind"] == "exact")
    model = frame.geostat.fit("z", family=family, transform="log", nugget=nugget, **QUICK)
    mapped = model.predict(frame[frame.below], exceeds=[9.9, 10], quantiles=0.999, **options)
    assert (mapped.exceeds_10 == 0).all() and (mapped["exceeds_9.9"] > 0).all()
    assert mapped["quantile_0.999"].max() <= 10 and mapped.prediction.max() < 10
    assert model.simulate(frame[frame.below], n=200, seed=0, **options).max() <= 10
