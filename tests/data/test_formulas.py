import numpy as np
import pytest

import geoaccessor as ga
from tests.support import assert_same_map, coordinates


@pytest.mark.parametrize(
    ("formula", "same"),
    [
        ("np.log(depth)", "log(depth)"),
        ("~ scale(depth)", "depth"),
        ("poly(depth, degree=2)", "depth + I(depth**2)"),
        ("0 + soil", "C(soil)"),
        ("I(depth > 5)", "where(depth > 5, 2, 1)"),
        ("Q('depth')", ["depth"]),
        ("1", None),
    ],
)
def test_formulas_that_span_the_same_terms_give_the_same_map(
    samples, targets, given, formula, same
):
    assert_same_map(
        *(samples.geostat.krige("z", targets, trend=t, **given) for t in (formula, same))
    )


def test_columns_named_x_and_y_come_before_the_coordinates(samples, targets, given):
    renamed = [frame.rename(columns={"depth": "x"}) for frame in (samples, targets)]
    assert_same_map(
        renamed[0].geostat.krige("z", renamed[1], trend="x", **given),
        samples.geostat.krige("z", targets, trend="depth", **given),
    )
    with pytest.raises(ga.DataError, match="covariate 'x'"):
        renamed[0].geostat.krige("z", trend="x", **given)


def test_columns_that_repeat_the_coordinates_need_not_be_at_the_targets(samples, given):
    repeated = samples.assign(**dict(zip("xy", coordinates(samples).T, strict=True)))
    assert_same_map(
        *(f.geostat.krige("z", trend="x * y", resolution=99, **given) for f in (repeated, samples))
    )


def test_collinear_terms_are_named(samples):
    frame = samples.assign(feet=samples.depth / 0.3048, one=5.0)
    for call in (frame.geostat.fit, frame.geostat.variogram):
        with pytest.raises(ga.DataError, match="'depth', 'feet' of.*collinear"):
            call("z", trend="x + depth + feet")
        with pytest.raises(ga.DataError, match="'Intercept', 'one' of.*collinear"):
            call("z", trend="one + x")


def test_a_term_that_is_undefined_at_a_sample_names_the_rows(samples):
    samples.loc[11, "depth"] = 0
    with pytest.raises(ga.DataError, match="not finite at rows 11"):
        samples.geostat.fit("z", trend="log(depth)")


@pytest.mark.parametrize(
    "formula",
    [
        "open('{}', 'w')",
        "I(__import__('pathlib').Path('{}').touch())",
        "np.save('{}', depth)",
        "depth.to_csv('{}')",
        "{{depth.to_csv('{}')}}",
        "I([open('{}', 'w') for _ in depth])",
        "I((lambda: open('{}', 'w'))())",
        "I(depth + 9**9**9**9)",
        "z ~ depth",
        "sqrt(",
    ],
)
def test_a_formula_is_never_run_as_a_program(samples, tmp_path, formula):
    with pytest.raises(ga.GeostatError, match="formula"):
        samples.geostat.fit("z", trend=formula.format(tmp_path / "trace"))
    assert not list(tmp_path.iterdir())


def test_a_column_name_that_looks_like_code_stays_a_name(samples, given):
    name = "`) + open('x') + (`"
    model = samples.rename(columns={"depth": name}).geostat.fit("z", trend=[name], **given)
    np.testing.assert_allclose(
        model.coefficients, samples.geostat.fit("z", trend="depth", **given).coefficients
    )


@pytest.mark.parametrize("formula", ["x + y + x**2", "depth^2", "sqrt(depth)**2", "(depth)**2"])
def test_a_power_that_would_vanish_is_refused(samples, formula):
    with pytest.raises(ga.GeostatError, match=r"I\(x\*\*2\)"):
        samples.geostat.fit("z", trend=formula)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [("(x + y)**2", 4), ("I(((x - 1) / 2)**2) + sqrt(abs(y)**3)", 3), ("{x**2}", 2)],
)
def test_other_powers_are_kept(samples, given, formula, terms):
    assert len(samples.geostat.fit("z", trend=formula, **given).coefficients) == terms


def test_columns_of_longitude_and_latitude_can_be_mapped(samples, given):
    frame = samples.to_crs(4326).assign(lon=lambda f: f.geometry.x, lat=lambda f: f.geometry.y)
    assert_same_map(
        *(
            frame.geostat.krige("z", trend=t, resolution=0.001, **given)
            for t in ("lon + lat", "x + y")
        )
    )
