import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import xvec  # noqa: F401

import geoaccessor as ga
from tests.support import UTM, assert_same_map, points

SHAPE = {"sill": 1, "range": 200, "time_range": 2, "alpha": 0.8, "beta": 0.5, "delta": 0.3}
GIVEN = {"covariance": ga.covariance("gneiting", **SHAPE), "nugget": 0.05, "time": "time"}
DAYS = pd.date_range("2021-03-10", periods=5, name="time")
FORMS = {
    "ISO": lambda t: t.dt.strftime("%Y-%m-%d"),
    "day first": lambda t: t.dt.strftime("%d/%m/%Y"),
    "compact": lambda t: t.dt.strftime("%Y%m%d"),
    "dotted": lambda t: t.dt.strftime("%d.%m.%Y"),
    "seconds": lambda t: t.astype("datetime64[s]"),
    "Arrow": lambda t: t.astype("timestamp[ms][pyarrow]"),
    "zoned": lambda t: t.dt.tz_localize("UTC").dt.tz_convert("America/New_York"),
    "date": lambda t: t.dt.date,
    "period": lambda t: t.dt.to_period("D"),
    "cftime": lambda t: pd.Series([cftime.datetime(*d.timetuple()[:3]) for d in t], t.index),
    "noleap": lambda t: pd.Series([cftime.DatetimeNoLeap(*d.timetuple()[:3]) for d in t], t.index),
}


@pytest.fixture
def cube(rng):
    values = rng.normal(size=(5, 3, 4))
    values[2, 1] = values[4] = np.nan
    coords = {"time": DAYS, "y": [200.0, 100, 0], "x": [0.0, 100, 200, 300]}
    return xr.DataArray(values, coords, name="z", attrs={"crs": UTM})


@pytest.fixture
def rows(cube):
    table = cube.to_series().dropna().reset_index()
    return points(table[["x", "y"]], z=table.z, time=table.time)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_dates_in_any_form_give_the_same_result(rows, form):
    options, other = GIVEN | {"resolution": 100}, rows.assign(time=form(rows.time))
    expected = rows.geostat.krige("z", times=DAYS, **options)
    for times in (form(DAYS.to_series()), list(DAYS.strftime("%Y-%m-%d"))):
        assert_same_map(other.geostat.krige("z", times=times, **options), expected)
    assert_same_map(
        other.geostat.krige("z", other, **GIVEN), rows.geostat.krige("z", rows, **GIVEN)
    )
    variograms = [frame.geostat.variogram("z", time="time", max_lag=300) for frame in (rows, other)]
    xr.testing.assert_allclose(*variograms)


@pytest.mark.parametrize(
    ("text", "message"), [("03/04/2021", "ambiguous"), ("spring", "not a date: 'spring'")]
)
def test_text_that_is_not_clearly_a_date(rows, text, message):
    with pytest.raises(ga.DataError, match=message):
        rows.assign(time=text).geostat.fit("z", **GIVEN)


def test_numbers_and_dates_do_not_mix(rows):
    with pytest.raises(ga.DataError, match="times are dates"):
        rows.geostat.krige("z", times=[1, 2], **GIVEN)


def test_a_frame_a_cube_and_a_station_cube_give_the_same_model(rows, cube):
    flat = cube.stack(station=["y", "x"], create_index=False)
    places = points(np.column_stack([flat.x, flat.y])).geometry.values
    stations = (
        flat.drop_vars(["x", "y"])
        .assign_coords(station=np.asarray(places))
        .xvec.set_geom_indexes("station", crs=UTM)
    )
    expected = rows.geostat.fit("z", **GIVEN).loglik
    for data in (cube, cube.transpose("x", "time", "y"), stations, stations.T.to_dataset()):
        assert data.geostat.fit(**GIVEN).loglik == pytest.approx(expected)
    filled = stations.geostat.fill(**GIVEN)
    np.testing.assert_allclose(filled.values.reshape(cube.shape), cube.geostat.fill(**GIVEN))
    assert filled.xindexes["station"].crs == UTM


def test_prediction_at_any_times(rows, cube):
    model = cube.geostat.fit(**GIVEN)
    future = model.predict(cube, times=["2021-03-13T12:00", "2031-01-01"])
    assert future.prediction.dims == ("time", "y", "x")
    assert future.time[1] == np.datetime64("2031-01-01")
    assert (future.variance[1] > future.variance[0]).all()
    long = model.predict(points([[100, 200]]), times=future.time)
    assert_same_map(long, future.sel(x=100, y=200))
    assert list(model.predict(resolution=100).time) == list(DAYS[:4])
    assert_same_map(model.predict(cube.isel(time=1)), model.predict(cube).isel(time=1))
    assert model.simulate(cube, n=2).dims == ("realization", "time", "y", "x")
    assert ga.simulate(cube, **GIVEN).dims == ("realization", "time", "y", "x")
    with pytest.raises(ga.DataError, match="needs times"):
        model.predict(rows.geometry)


def test_fill_on_a_cube(cube):
    filled = cube.geostat.fill(**GIVEN)
    xr.testing.assert_allclose(
        filled, cube.fillna(cube.geostat.krige(cube, **GIVEN).prediction.variable)
    )
    assert filled.notnull().all()


def test_integers_that_look_like_dates_earn_a_warning(rows):
    with pytest.warns(ga.GeostatWarning, match="YYYYMMDD"):
        rows.assign(time=rows.time.dt.strftime("%Y%m%d").astype(int)).geostat.fit("z", **GIVEN)


def test_a_trend_in_time_is_a_slope_per_day(rows):
    rising = rows.assign(
        z=rows.z + 100 * (rows.time - DAYS[0]).dt.days, time=FORMS["ISO"](rows.time)
    )
    model = rising.geostat.fit("z", trend="time", **GIVEN)
    assert model.coefficients.estimate["time"] == pytest.approx(100, abs=1)
    forecast = model.predict(resolution=100, times=["2021-03-20"]).prediction
    np.testing.assert_allclose(forecast, 1000, atol=10)


@pytest.mark.parametrize("form", ["ISO", "zoned", "date", "period"])
def test_replicates_by_dates_in_any_form_match_each_other_and_export(rows, given, tmp_path, form):
    model = rows.assign(time=FORMS[form](rows.time)).geostat.fit("z", by="time", **given)
    assert_same_map(model.predict(rows), rows.geostat.krige("z", rows, by="time", **given))
    model.predict(resolution=100).to_netcdf(tmp_path / "map.nc")
