import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geoaccessor as ga
from tests.support import assert_same_map, coordinates, points

DAYS = pd.date_range("2024-05-01", periods=3)
AXIS = np.arange(25, 1000, 50.0)


@pytest.fixture
def radar(rng):
    return xr.DataArray(
        rng.gamma(2, size=(3, 20, 20)), {"day": DAYS, "y": AXIS, "x": AXIS}, name="radar"
    )


def gauges_under(radar, samples):
    rows = pd.concat([samples.assign(day=day) for day in DAYS], ignore_index=True)
    x, y = (xr.DataArray(at) for at in coordinates(rows).T)
    read = radar.sel(day=xr.DataArray(rows.day.values), x=x, y=y, method="nearest").values
    return rows.assign(radar=read, rain=rows.z + 2 * read)


@pytest.mark.parametrize("key", ["by", "time"])
def test_a_cube_is_matched_by_label(radar, samples, given, key):
    rows = gauges_under(radar, samples)
    if key == "time":
        given["covariance"] *= ga.covariance("exponential", sill=1, range=2).on("time")
    options = {"trend": "radar", key: "day", **given}
    as_text = rows.drop(columns="radar").assign(day=rows.day.dt.strftime("%Y-%m-%d"))
    model = as_text.geostat.fit("rain", covariates=radar[::-1].chunk(7), **options)
    expected = rows.geostat.fit("rain", **options)
    assert model.loglik == pytest.approx(expected.loglik)
    cells = xr.Dataset(coords={"y": AXIS, "x": AXIS})
    assert_same_map(model.predict(cells, covariates=radar[::-1]), expected.predict(radar))
    with pytest.raises(ga.DataError, match="no layer for '2024-05-03'"):
        as_text.geostat.fit("rain", covariates=radar[:2], **options)

    named_otherwise = radar.rename(day="time")
    model = as_text.geostat.fit("rain", covariates=named_otherwise, **options)
    found = model.predict(named_otherwise)
    assert found.prediction.dims == named_otherwise.dims
    np.testing.assert_allclose(found.prediction, expected.predict(radar).prediction)


@pytest.mark.parametrize("drizzle", [0, 0.001])
def test_a_replicate_with_a_dry_radar_gets_ordinary_kriging(radar, samples, given, drizzle):
    radar[1] *= drizzle
    rows = gauges_under(radar, samples)
    with pytest.warns(ga.GeostatWarning, match="'radar' is constant, or nearly.*2024-05-02"):
        model = rows.geostat.fit("rain", trend="radar", by="day", **given)
    ordinary = rows[rows.day == DAYS[1]].geostat.krige("rain", radar[1], **given)
    assert_same_map(model.predict(radar).isel(day=1), ordinary)


def test_a_lazy_raster_is_read_only_where_it_is_needed(samples, given):
    read = []

    def block(block_id=None):
        read.append(block_id)
        return np.add.outer(np.zeros(500), 500.0 * block_id[1] + np.arange(500))

    heights = dask.array.map_blocks(block, chunks=((500,) * 80,) * 2, meta=np.empty((0, 0)))
    axis = np.arange(40_000) + 0.5
    dem = xr.DataArray(heights, {"y": axis, "x": axis}, name="h")
    model = samples.geostat.fit("z", trend="h", covariates=dem, **given)
    expected = samples.assign(h=np.floor(samples.geometry.x)).geostat.fit("z", trend="h", **given)
    assert model.loglik == pytest.approx(expected.loglik)
    assert len(set(read)) <= 4


def test_an_unseen_level_of_a_computed_category(samples, given):
    model = samples.geostat.fit("z", trend="C(floor(depth / 5))", **given)
    with pytest.raises(ga.DataError, match="level 9.0, which the fit did not see"):
        model.predict(samples[:3].assign(depth=[2, 7, 46]))


def test_z_in_a_trend_is_the_height_of_the_points(samples, targets, given):
    raised = [
        points(np.column_stack([coordinates(frame), frame.depth]), **columns)
        for frame, columns in ((samples, {"v": samples.z.values}), (targets, {}))
    ]
    assert_same_map(
        raised[0].geostat.krige("v", raised[1], trend="z", **given),
        samples.geostat.krige("z", targets, trend="depth", **given),
    )


@pytest.mark.parametrize("spline", ["bs(x, df=4)", "cr(x, df=4)", "cc(x, df=4)", "bs(x, 5)"])
def test_splines_as_people_write_them_map_beyond_the_samples(samples, given, spline):
    wave = samples.assign(z=samples.z + 9 * np.sin(samples.geometry.x * np.pi / 500))
    grid = wave.geostat.krige("z", trend=spline, resolution=50, bounds=(-50, 0, 1050, 1e3), **given)
    assert np.isfinite(grid.prediction).all()
    inside = grid.prediction.mean("y").sel(x=slice(0, 1000))
    assert np.abs(inside - 10 - 9 * np.sin(inside.x * np.pi / 500)).max() < 2.5


def test_heights_in_feet_over_metres(samples, targets, given):
    def raised(frame, crs, unit, **columns):
        return points(
            np.column_stack([coordinates(frame), 20 * frame.depth / unit]), crs, **columns
        )

    feet, metres = ("EPSG:26918+8228", 0.3048), ("EPSG:26918+5703", 1)
    expected, *others = (
        raised(samples, *own, v=samples.z.values).geostat.krige(
            "v", raised(targets, *wanted), use_z=True, **given
        )
        for own, wanted in ((metres, metres), (feet, feet), (feet, metres), (metres, feet))
    )
    for found in others:
        assert_same_map(found, expected, 1e-5)


def test_a_raster_that_is_unused_or_elsewhere_is_named(radar, samples):
    with pytest.raises(ga.GeostatError, match="does not use. Leave it out, use it"):
        samples.geostat.fit("z", covariates=radar[0])
    with pytest.raises(ga.DataError, match="'radar' has no value at any sample.*CRS"):
        samples.geostat.fit("z", trend="radar", covariates=radar[0].assign_coords(x=AXIS + 1e5))


def test_a_map_below_zero_says_to_transform_the_drift_too(radar, samples, given):
    rows = gauges_under(radar, samples).assign(rain=lambda rows: rows.radar + rows.z / 100)
    model = rows.geostat.fit(
        "rain", by="day", trend="radar", auto=True, distance="euclidean", **given
    )
    with pytest.warns(ga.GeostatWarning, match=r"transform='log'\. If a covariate .* transform it"):
        model.predict(radar - 2)
