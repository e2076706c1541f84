"""Awkward values, through every entry point that they can reach."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geoaccessor as ga
from tests.support import assert_same_map, field, points

CALLS = {
    "fit": lambda data, *value, **options: (
        data.geostat.fit(*value, covariance="exponential", **options).loglik
    ),
    "variogram": lambda data, *value, **options: (
        data.geostat.variogram(*value, bins=4, **options).semivariance.values
    ),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@each_call
def test_incomplete_rows_are_dropped_with_one_warning(samples, call):
    holed = samples.astype({"z": "Float64", "soil": object})
    holed.loc[0, "z"], holed.loc[1, "depth"], holed.loc[2, "soil"] = pd.NA, np.nan, None
    holed.loc[3, "geometry"], holed.loc[4, "geometry"] = None, shapely.Point()
    before = holed.copy(deep=True)
    with pytest.warns(ga.GeostatWarning, match="Dropped 5 rows") as caught:
        found = call(holed, "z", trend="depth + soil")
    assert len(caught) == 1
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(found, call(samples.iloc[5:], "z", trend="depth + soil"))
    assert holed.equals(before)


def test_the_summary_counts_dropped_rows(samples, given):
    with pytest.warns(ga.GeostatWarning):
        model = samples.assign(z=samples.z.where(samples.index > 2)).geostat.fit("z", **given)
    assert "3 more dropped" in model.summary()


def padded(column):
    return column.map(" {} ".format)


@each_call
@pytest.mark.parametrize(
    "kind",
    [
        int,
        np.uint8,
        "Int64",
        "Float32",
        "float32",
        object,
        "double[pyarrow]",
        "int64[pyarrow]",
        "string",
        padded,
    ],
)
def test_numbers_of_any_type(samples, call, kind):
    whole = samples.assign(z=(samples.z * 10).round(), depth=samples.depth.round())
    other = whole.assign(
        **{n: padded(whole[n]) if kind is padded else whole[n].astype(kind) for n in ("z", "depth")}
    )
    np.testing.assert_array_equal(call(other, "z", trend="depth"), call(whole, "z", trend="depth"))


@each_call
@pytest.mark.parametrize("kind", [bool, "boolean", object])
def test_booleans(samples, call, kind):
    flags = samples.z > 10
    np.testing.assert_array_equal(
        call(samples.assign(z=flags.astype(kind)), "z"), call(samples.assign(z=flags * 1.0), "z")
    )


@each_call
@pytest.mark.parametrize("column", ["z", "depth"])
@pytest.mark.parametrize("bad", ["3,5", "<0.2", "n/a", np.inf, "-inf"])
def test_text_and_infinities_are_shown(samples, call, column, bad):
    samples = samples.astype({column: object})
    samples.loc[17, column] = bad
    with pytest.raises(ga.DataError, match=f"'{column}'.*{bad}.*17"):
        call(samples, "z", trend="depth")


@each_call
def test_infinities_in_a_raster(raster, call):
    with pytest.raises(ga.DataError, match="infinite"):
        call(raster.fillna(np.inf))


@each_call
def test_a_repeated_outlying_code_is_named(samples, raster, call):
    samples.loc[[3, 9, 40], "z"] = -9999
    for arguments in (
        (samples, "z"),
        (raster.fillna(-9999),),
        (raster.fillna(-9999).to_dataset(), "z"),
    ):
        with pytest.warns(ga.GeostatWarning) as caught:
            call(*arguments)
        assert "-9999" in str(caught[0].message)


@pytest.mark.filterwarnings("error")
def test_zeros_and_detection_limits_are_not_taken_for_codes(samples, given):
    for values in (
        np.maximum(samples.z - 10, 0),
        np.maximum(samples.z, 9.5),
        np.exp(3 * samples.z),
    ):
        assert np.isfinite(samples.assign(z=values).geostat.fit("z", **given).loglik)


@each_call
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("key", ["_FillValue", "nodata", "missing_value"])
@pytest.mark.parametrize(("kind", "code"), [("int16", -9999), ("float32", -3.4e38), ("uint8", 0)])
def test_declared_nodata_is_missing(raster, call, key, kind, code):
    whole = (raster * 10).round()
    coded = whole.fillna(code).astype(kind).assign_attrs({key: code})
    np.testing.assert_array_equal(call(coded), call(whole))


@each_call
@pytest.mark.parametrize(
    ("value", "options", "meant"),
    [("Z", {}, "z"), ("z", {"trend": "dept"}, "depth"), ("z", {"by": "SOIL"}, "soil")],
)
def test_a_misspelt_column_gets_its_near_match(samples, call, value, options, meant):
    with pytest.raises(ga.DataError, match=f"Did you mean '{meant}'"):
        call(samples, value, **options)


def test_a_misspelt_variable_gets_its_near_match(raster):
    with pytest.raises(ga.DataError, match="Did you mean 'zinc'"):
        raster.to_dataset(name="zinc").geostat.fit("Zinc")


@pytest.mark.parametrize(
    "name", ["water depth", "depth.m", "Höhe", "a+b (m)", "class", "C", "sqrt", 7]
)
def test_awkward_names(samples, targets, given, name):
    expected = samples.geostat.krige("z", targets, trend="depth", **given)
    samples, targets = (
        f.rename(columns={"depth": name, "z": "zinc µg/l"}) for f in (samples, targets)
    )
    bare = [name] if str(name).replace(".", "").isalpha() else []
    for trend in [[name], *([f"`{name}`"] if isinstance(name, str) else []), *bare]:
        model = samples.geostat.fit("zinc µg/l", trend=trend, **given)
        assert list(model.coefficients.index) == ["Intercept", str(name)]
        assert_same_map(model.predict(targets), expected)


@pytest.mark.parametrize(
    "index",
    [
        [0] * 80,
        [f"s{i}" for i in range(80)],
        pd.MultiIndex.from_product([range(8), list("abcdefghij")]),
    ],
)
def test_any_index(samples, given, index):
    expected, frame = samples.geostat.fit("z", trend="soil", **given), samples.set_axis(index)
    model = frame.geostat.fit("z", trend="soil", **given)
    for found, wanted in (
        (model.predict(frame), expected.predict(samples)),
        (model.cross_validate(4), expected.cross_validate(4)),
    ):
        assert found.index.equals(frame.index)
        assert_same_map(found, wanted)
    assert model.simulate(frame).shape == (1, 80)
    assert frame.geostat.distances().shape == (80, 80)


@pytest.mark.parametrize("value", [0.0, 3.7, -1e9])
def test_equal_values_give_the_constant(samples, raster, value):
    with pytest.warns(ga.GeostatWarning, match="All values are equal"):
        model = samples.assign(z=value).geostat.fit("z")
    grid = model.predict(resolution=100)
    np.testing.assert_allclose(grid.prediction, value, rtol=1e-12)
    np.testing.assert_allclose(grid.variance, 0, atol=1e-9)
    np.testing.assert_allclose(model.simulate(resolution=200), value, rtol=1e-12, atol=1e-12)
    assert "All values are equal" in model.summary()
    with pytest.warns(ga.GeostatWarning, match="All values are equal"):
        np.testing.assert_allclose((raster * 0 + value).geostat.fill(), value, rtol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_noise_is_warned_of_and_maps_near_its_mean(seed):
    noise = field(150, seed).assign(z=np.random.default_rng(seed + 9).normal(5, 2, 150))
    with pytest.warns(ga.GeostatWarning, match="no spatial structure.*may be chance") as caught:
        model = noise.geostat.fit("z")
    assert len(caught) == 1
    departures = model.predict(resolution=20).prediction - noise.z.mean()
    assert np.square(departures).mean() < 0.15 * noise.z.var()
    assert float(model.simulate(resolution=20, seed=0).std()) == pytest.approx(
        noise.z.std(), rel=0.05
    )


@pytest.mark.slow
def test_weak_structure_keeps_its_estimate_which_beats_the_mean():
    gains = []
    for seed in range(40):
        frame = field(350, seed, range_=70, nugget=0.2)
        model, truth = frame[:50].geostat.fit("z", covariance="exponential"), frame.z[50:]
        if "no spatial structure" in model.summary():
            errors = model.predict(frame[50:]).prediction - truth
            gains.append(np.square(errors).mean() / np.square(frame.z[:50].mean() - truth).mean())
    assert len(gains) > 5
    assert np.mean(gains) < 0.95


def test_noise_about_a_trend_is_called_that(samples, rng):
    frame = samples.assign(z=3 * samples.depth + rng.normal(size=80))
    with pytest.warns(ga.GeostatWarning, match="no spatial structure beyond the trend"):
        frame.geostat.fit("z", trend="depth")


@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
@pytest.mark.parametrize(
    "options", [{}, {"covariance": "power"}, {"method": "wls"}, {"neighbors": 15}]
)
@pytest.mark.slow(quick_cases=6)
def test_rescaled_values_give_the_same_model(samples, targets, factor, shift, options):
    expected = samples.geostat.krige("z", targets, **options)
    found = samples.assign(z=samples.z * factor + shift).geostat.krige("z", targets, **options)
    restored = {
        "prediction": (found.prediction - shift) / factor,
        "variance": found.variance / factor**2,
    }
    assert_same_map(restored, expected, 1e-4)


@each_call
def test_values_that_a_logarithm_cannot_take_are_counted(samples, call):
    samples.loc[[1, 2, 3], "z"] = [0, -1, 0]
    with pytest.raises(ga.DataError, match="3 zero or negative values of 'z'.*rows 1, 2, 3"):
        call(samples, "z", transform="log")


@pytest.mark.parametrize(("rows", "message"), [(0, "no rows"), (1, "too few"), (3, "too few")])
def test_too_few_rows(samples, rows, message):
    with pytest.raises(ga.DataError, match=message):
        samples.iloc[:rows].geostat.fit("z")


@each_call
def test_all_rows_at_one_site(call):
    with pytest.raises(ga.DataError, match="one site"):
        call(points([[5, 5]] * 20, z=np.arange(20)), "z")


def test_a_poor_replicate_is_named_and_the_others_complete(samples):
    poor = [samples.assign(run="flat", z=4.0), samples.iloc[:1].assign(run="lone")]
    runs = gpd.GeoDataFrame(pd.concat([samples.assign(run="good"), *poor]))
    with pytest.warns(ga.GeostatWarning) as caught:
        grid = runs.geostat.krige("z", by="run", trend="x", resolution=100)
    assert ["'flat'" in str(caught[0].message), "'lone'" in str(caught[1].message)] == [True, True]
    assert_same_map(grid.sel(run="good"), samples.geostat.krige("z", trend="x", resolution=100))
    np.testing.assert_allclose(grid.prediction.sel(run="flat"), 4)
    assert grid.prediction.sel(run="lone").isnull().all()


def test_a_covariate_with_decimal_commas_is_an_error_and_a_categorical_is_categories(
    samples, given
):
    with pytest.raises(ga.DataError, match="decimal point"):
        samples.assign(depth=samples.depth.astype(str).str.replace(".", ",")).geostat.fit(
            "z", trend="depth"
        )
    model = samples.assign(kind=pd.Categorical(np.arange(80) % 3)).geostat.fit(
        "z", trend="kind", **given
    )
    assert list(model.coefficients.index) == ["Intercept", "kind[T.1]", "kind[T.2]"]


@pytest.mark.parametrize("code", [-3.4028235e38, 9.96921e36])
def test_an_undeclared_float_nodata_is_named(raster, samples, code):
    samples.loc[0, "z"] = code
    for arguments in ((raster.fillna(code),), (samples, "z")):
        with pytest.warns(ga.GeostatWarning) as caught:
            CALLS["fit"](*arguments)
        assert f"{code:.10g}" in str(caught[0].message)


def test_noise_maps_near_its_mean_from_neighbours_too():
    with pytest.warns(ga.GeostatWarning, match="no spatial structure"):
        grid = (
            field(150)
            .assign(z=np.random.default_rng(9).normal(size=150))
            .geostat.krige("z", neighbors=15, resolution=99)
        )
    assert grid.prediction.std() < 0.4
