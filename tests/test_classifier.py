"""`classify`, against the binomial models that it is made of and against the true categories."""

import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geoaccessor as ga
from tests.support import ROOT, UTM, points

pytestmark = pytest.mark.filterwarnings("ignore::geoaccessor.GeostatWarning")
GIVEN = {"covariance": ga.covariance("exponential", sill=9, range=600)}
ROCKS = np.array(["clay", "lime$", "sand"], dtype=object)


def survey(count, seed=0):
    xy = np.random.default_rng(seed).uniform(0, 1000, (count, 2))
    return points(xy, UTM, rock=ROCKS[np.where(xy[:, 1] > 650, 2, xy[:, 0] > 500)])


@pytest.fixture(scope="module")
def classifier():
    return survey(90).geostat.classify("rock", **GIVEN)


def test_probabilities_are_those_of_the_binomial_models_and_sum_to_one(classifier):
    rows, new = survey(90), survey(200, 1)
    result = classifier.predict(new)
    assert list(result) == ["most_likely", *("probability_" + ROCKS), "geometry"]
    alone = np.array(
        [
            rows.assign(z=rows.rock == rock)
            .geostat.krige("z", new, family="binomial", **GIVEN)
            .prediction
            for rock in ROCKS
        ]
    )
    np.testing.assert_allclose(result.filter(like="probability").T, alone / alone.sum(axis=0))
    assert (result.most_likely == new.rock).mean() > 0.88


@pytest.mark.slow
def test_a_grid_is_drawn_and_written(classifier, tmp_path):
    rasterio = pytest.importorskip("rasterio")
    options = {"resolution": 100, "bounds": (0, 0, 1000, 1000), "max_distance": 70}
    grid = classifier.predict(**options)
    xr.testing.assert_allclose(classifier.predict(chunks=4, **options).compute(), grid)
    is_shown = grid.most_likely != ""
    assert 0 < is_shown.mean() < 1
    np.testing.assert_allclose(grid.probability.sum("category"), is_shown)
    assert (grid.most_likely == grid.probability.idxmax("category", fill_value="")).all()
    grid.to_netcdf(tmp_path / "rock.nc")
    grid.geostat.to_geotiff(tmp_path / "rock.tif")
    with rasterio.open(tmp_path / "rock.tif") as image:
        np.testing.assert_equal(np.nanmax(image.read(4)), 2)
    for result in (grid, classifier.predict(survey(30))):
        bar = ga.plot.prediction(result).collections[0].colorbar
        assert [label.get_text() for label in bar.ax.get_yticklabels()] == [
            "clay",
            r"lime\$",
            "sand",
        ]


@pytest.mark.parametrize("folds", [None, 3])
def test_cross_validation(classifier, folds):
    table, rows = classifier.cross_validate(folds), survey(90)
    assert (table.observed == rows.rock).all()
    chances, is_true = (
        table.filter(like="probability").to_numpy(),
        pd.get_dummies(rows.rock).to_numpy(),
    )
    scores = ga.scores(table)
    assert scores.accuracy == (chances.argmax(axis=1) == is_true.argmax(axis=1)).mean() > 0.8
    assert scores.log_score == pytest.approx(-np.log(chances[is_true]).mean())
    assert scores.brier == pytest.approx(np.square(chances - is_true).sum(axis=1).mean())


def test_it_is_saved_whole(classifier, tmp_path):
    classifier.save(tmp_path / "rock")
    for copy in (ga.load(tmp_path / "rock"), pickle.loads(pickle.dumps(classifier))):
        pd.testing.assert_frame_equal(copy.predict(survey(9)), classifier.predict(survey(9)))
    with zipfile.ZipFile(tmp_path / "cut", "w") as archive:
        archive.writestr("classifier.json", '{"categories": [1, 2]}')
    with pytest.raises(ga.GeostatError, match="damaged"):
        ga.load(tmp_path / "cut")


def test_two_numbered_classes_of_a_raster_share_one_model():
    y, x = np.indices((8, 8))
    raster = xr.DataArray(
        np.where(x > 3, 7.0, 2.0), {"y": 500.0 + 100 * y[:, 0], "x": 500.0 + 100 * x[0]}
    )
    classifier = raster.where((x + y) % 3 > 0).geostat.classify(**GIVEN)
    assert (list(classifier.categories), list(classifier.models)) == ([2, 7], [7])
    assert (classifier.predict(raster).most_likely == raster).mean() > 0.9


def test_bad_input_is_refused_by_name(classifier):
    with pytest.raises(ga.DataError, match="'rock' has 1"):
        survey(9).assign(rock="clay").geostat.classify("rock")
    with pytest.raises(ga.GeostatError, match="no transform="):
        survey(9).geostat.classify("rock", transform="log")
    with pytest.raises(ga.GeostatError, match="leave out quantiles="):
        classifier.predict(quantiles=0.5)


def test_a_trend_that_rules_a_category_out_is_refused_with_the_mend(rng):
    rows = survey(60).assign(zone=rng.choice(["low", "high"], 60))
    rows.loc[rows.rock == "sand", "zone"] = "high"
    with pytest.raises(ga.DataError, match="'sand'.* in predictors= instead of trend="):
        rows.geostat.classify("rock", trend="zone", **GIVEN)


def test_truth_values_are_mapped_as_numbers():
    rows = survey(40).eval("is_sand = rock == 'sand'")
    grid = rows.geostat.classify("is_sand", **GIVEN).predict(resolution=100, max_distance=60)
    np.testing.assert_array_equal(np.unique(grid.most_likely), [0, 1, np.nan])


def test_the_file_of_a_released_classifier_opens_whole():
    folder = ROOT / "tests" / "fixtures" / "classifier-0.3.0"
    expected = pd.read_csv(folder / "expected.csv")
    predicted = ga.load(folder / "rock.geostat").predict(points(expected[["x", "y"]]))
    pd.testing.assert_frame_equal(
        pd.DataFrame(predicted.drop(columns="geometry")),
        expected.drop(columns=["x", "y"]),
        check_dtype=False,
        check_categorical=False,
    )
