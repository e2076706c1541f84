import warnings

import numpy as np
import pytest

import geoaccessor as ga
from tests.support import field

QUICK = {"covariance": "exponential"}


def with_typos(frame, *rows):
    return frame.assign(z=frame.z * np.where(np.isin(np.arange(len(frame)), rows), 10, 1))


@pytest.mark.slow(quick_cases=2)
@pytest.mark.parametrize(
    ("size", "rows", "options"),
    [
        (20, [7], {}),
        (80, [7, 30, 31], {}),
        (80, [7], {"transform": "log"}),
        (80, [7], {"by": "day", "trend": "x"}),
        (80, [7], {"value": ["w", "z"]}),
        (300, [7], {"neighbors": 15}),
    ],
)
def test_a_fit_names_the_typing_errors_and_drops_nothing(size, rows, options):
    frame = with_typos(field(size), *rows).assign(day=np.arange(size) % 2, w=field(size, 1).z)
    frame.index = [f"site {number}" for number in range(size)]
    with pytest.warns(ga.DataWarning, match="contradict.*site 7.*student_t"):
        model = frame.geostat.fit(**{"value": "z"} | options, **QUICK)
    assert sorted(model.outliers().index) == sorted(frame.index[rows])
    assert "contradict" in model.summary() and len(model.cross_validate()) == size


def test_the_z_score_is_that_from_the_other_rows():
    frame = with_typos(field(200), 7)
    given = {"covariance": ga.covariance("exponential", sill=1, range=200), "nugget": 0.05}
    with pytest.warns(ga.DataWarning):
        (row,) = frame.geostat.fit("z", **given).outliers().itertuples()
    kriged = frame.drop(7).geostat.krige("z", frame[7:8], **given).iloc[0]
    assert row.prediction == pytest.approx(kriged.prediction)
    assert row.zscore == pytest.approx((row.observed - row.prediction) / np.sqrt(row.variance))
    assert row.variance == pytest.approx(kriged.variance, rel=0.2)


def test_clean_data_have_none_and_student_t_does_not_warn():
    with warnings.catch_warnings(action="error"):
        table = field(80).geostat.fit("z", **QUICK).outliers()
        robust = with_typos(field(80), 7).geostat.fit("z", family="student_t", **QUICK)
    assert table.empty and {"observed", "prediction", "zscore"} <= set(table.columns)
    assert robust.outliers().index.tolist() == [7] and "contradict" in robust.summary()


def test_a_count_can_be_an_outlier(rng):
    frame = field(150)
    frame["n"] = rng.poisson(np.exp(frame.z / 2 - 3)) + 3_000 * (frame.index == 7)
    assert frame.geostat.fit("n", family="poisson", **QUICK).outliers().index.tolist() == [7]
