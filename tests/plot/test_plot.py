import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import geoaccessor as ga
from tests import catalogue
from tests.support import coordinates

plt.switch_backend("agg")


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close("all")


def test_the_variogram_shows_the_data_the_counts_and_the_models_curve(samples, given, ax):
    assert samples.geostat.fit("z", **given).plot(ax=ax) is ax
    table, (lag, curve) = samples.geostat.variogram("z"), ax.lines[0].get_data()
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], table.semivariance)
    np.testing.assert_allclose(curve, 1.05 - np.exp(-lag / 200))
    assert [text.get_text() for text in ax.texts] == [str(n) for n in table.pairs.values]
    assert ax.get_xlabel() == "distance (m)"


def test_a_zonal_models_curves_differ_by_direction(samples, ax):
    zonal = ga.covariance("spherical", sill=2, range=20).on(ga.distance("axis", azimuth=90))
    model = samples.geostat.fit(
        "z", covariance=zonal + ga.covariance("spherical", sill=1, range=20), nugget=0
    )
    model.plot(ax=ax, azimuth=[0, 90], tolerance=3, bins=[100, 300, 600])
    north, east = (line.get_ydata() for line in ax.lines)
    np.testing.assert_allclose(east, 3)
    assert (north < 2.7).all()


def test_space_time_and_cross_variograms(ax):
    frame = catalogue.case("euclidean")[0]
    in_time = ga.covariance("exponential", sill=1, range=2).on("time")
    model = frame.geostat.fit(
        "z",
        time="t",
        covariance=ga.covariance("exponential", sill=1, range=200) * in_time,
        nugget=0,
    )
    lag, curve = model.plot(ax=ax, time_lags=3).lines[2].get_data()
    np.testing.assert_allclose(curve, 1 - np.exp(-lag / 200 - 1))
    both = ga.covariance("exponential", sill=[[1, -0.5], [-0.5, 1]], range=200)
    model = frame.iloc[:49].geostat.fit(["z", "depth"], covariance=both, nugget=0)
    lag, curve = model.plot(value="z", other="depth").lines[0].get_data()
    np.testing.assert_allclose(curve, -0.5 * (1 - np.exp(-lag / 200)))
    assert ga.plot.variogram_map(frame.geostat.variogram_map("z")).get_aspect() == 1


def test_maps_have_their_values_overlays_and_true_aspect(samples, given, ax):
    frame = samples.rename(columns={"z": r"$\cost$"}).set_geometry(samples.translate(5e5, 6.65e6))
    grid = frame.to_crs(4326).geostat.krige(r"$\cost$", resolution=0.001, **given)
    ga.plot.uncertainty(grid, samples=frame, shoreline=frame.buffer(200), ax=ax)
    mesh, dots = ax.collections
    np.testing.assert_allclose(mesh.get_array() ** 2, grid.variance)
    np.testing.assert_allclose(dots.get_offsets(), coordinates(frame.to_crs(4326)))
    assert ax.get_aspect() == pytest.approx(2, rel=0.01)
    with pytest.raises(ga.DataError, match="Select one"):
        ga.plot.prediction(grid.expand_dims(month=[1, 2]))


@pytest.mark.parametrize("kind", ["observed", "quantiles", "residuals"])
def test_cross_validation(samples, given, ax, kind):
    table = samples.geostat.fit("z", **given).cross_validate()
    heights = ga.plot.cross_validation(table, kind, ax=ax).collections[0].get_offsets()[:, 1]
    np.testing.assert_allclose(
        np.sort(heights), np.sort(table.observed if kind == "observed" else table.zscore)
    )


@pytest.mark.parametrize("parameter", ["alpha", "range", "nugget"])
@pytest.mark.slow(quick_cases=1)
def test_a_profile_stays_below_the_maximum(samples, ax, parameter):
    model = samples.iloc[:50].geostat.fit("z", distance="alpha_norm", covariance="exponential")
    heights = ga.plot.profile(model, parameter, ax=ax).lines[0].get_ydata()
    assert model.loglik - 1 < heights.max() < model.loglik + 1e-3
    assert parameter != "alpha" or ax.get_xticklabels()[-1].get_text() == "∞"


def test_contours_of_city_blocks_are_diamonds(samples, ax):
    ga.plot.distance_contours(
        ga.distance("alpha_norm", alpha=1), (500, 500), samples, levels=[0, 300], ax=ax
    )
    outline = ax.collections[1].get_paths()[-1].vertices
    np.testing.assert_allclose(np.abs(outline - 500).sum(axis=1), 300, atol=5)


def test_pictures_of_learned_distances(ax):
    water = catalogue.case("water")[1]
    assert ga.plot.distance_contours(water, shapely.Point(100, 100), ax=ax).get_aspect() == 1
    deformation = catalogue.case("deformation")[1]
    assert deformation.plot_grid().lines
    assert len(deformation.plot_dispersions().collections) == 2


def test_exceedance_is_drawn_from_0_to_1(samples, given):
    grid = samples.geostat.krige("z", resolution=100, exceeds=[10, 11.5], **given)
    mesh = ga.plot.exceedance(grid, 11.5).collections[0]
    np.testing.assert_array_equal(mesh.get_array(), grid["exceeds_11.5"])
    assert mesh.get_clim() == (0, 1)
    with pytest.raises(ga.DataError, match="no exceeds_12"):
        ga.plot.exceedance(grid, 12)


@pytest.mark.parametrize("on_grid", [True, False])
def test_the_title_of_a_map_has_its_date(samples, given, ax, on_grid):
    frame = samples.assign(day=pd.date_range("2024-03-30", periods=2)[samples.index % 2])
    model = frame.geostat.fit("z", by="day", **given)
    layer = model.predict(resolution=250).isel(day=1) if on_grid else model.predict(frame[1::2])
    assert ga.plot.uncertainty(layer, ax=ax).get_title() == "2024-03-31"


@pytest.mark.parametrize("held", ["x", "y"])
def test_a_vertical_section_is_drawn_with_depth_downwards(given, ax, held):
    axis = np.arange(50, 500, 100.0)
    axes = {"z": ("z", axis[:3], {"positive": "down", "units": "m"}), "y": axis, "x": axis}
    cube = xr.DataArray(np.random.default_rng(0).normal(size=(3, 5, 5)), axes)
    section = cube.geostat.krige(cube, use_z=True, **given).isel({held: 2})
    ga.plot.prediction(section, ax=ax)
    np.testing.assert_array_equal(ax.collections[0].get_array(), section.prediction)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ({"x": "y", "y": "x"}[held], "depth (m)")
    assert ax.get_title() == f"{held} = 250" and ax.get_ylim() == (300, 0)


@pytest.mark.slow
def test_a_misspelt_value_is_refused_for_a_model_of_one_variable(samples, given, ax):
    model = samples.geostat.fit("z", **given)
    for result in (model.predict(resolution=250, exceeds=0), model.predict(samples, exceeds=0)):
        for draw in (ga.plot.prediction, ga.plot.uncertainty, ga.plot.exceedance):
            with pytest.raises(ga.GeostatError, match="no variable 'typo'"):
                draw(result, value="typo", ax=ax)
        ga.plot.uncertainty(result, value="z", ax=ax)
    with pytest.raises(ga.GeostatError, match="no variable 'typo'"):
        ga.plot.cross_validation(model, value="typo", ax=ax)
