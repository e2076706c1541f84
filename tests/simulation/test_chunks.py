"""Lazy simulation, whose fields must not depend on how they are split."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geoaccessor as ga
from tests.support import field

pytestmark = pytest.mark.filterwarnings("ignore::geoaccessor.GeostatWarning")
COVARIANCE = ga.covariance("exponential", sill=1, range=200)
GIVEN = {"covariance": COVARIANCE, "nugget": 0.1}


def assert_same_however_split(simulate, splits=(1, {"realization": 4}, "auto")):
    at_once = simulate(n=7, seed=3)
    for chunks in splits:
        lazy = simulate(n=7, seed=3, chunks=chunks)
        assert lazy.chunks
        xr.testing.assert_allclose(lazy.compute(), at_once, atol=1e-9)
        assert lazy.attrs == at_once.attrs


@pytest.mark.parametrize("case", ["exact", "replicates", "cokriging", "uncertain"])
def test_conditional_fields(case):
    frame, options = field(40).assign(day=0, error=0.1), {"resolution": 200}
    if case == "exact":
        model = frame.geostat.fit("z", error_variance="error", **GIVEN)
        options = {"where": frame, "kind": "exact"}
    elif case == "replicates":
        days = pd.concat([frame, frame.assign(day=1, z=-frame.z), frame[:20].assign(day=2)])
        model = days.geostat.fit("z", by="day", **GIVEN)
    elif case == "cokriging":
        sill = np.array([[1, 0.5], [0.5, 1]])
        both = {
            "covariance": ga.covariance("exponential", sill=sill, range=200),
            "nugget": sill / 9,
        }
        model = frame.assign(w=-frame.z).geostat.fit(["z", "w"], **both)
    else:
        model = frame.geostat.fit("z", covariance="exponential")
        options["parameter_uncertainty"] = True
    assert_same_however_split(lambda **how: model.simulate(**options, **how))


def test_unconditional_fields():
    assert_same_however_split(lambda **how: ga.simulate(field(30), **GIVEN, **how))


@pytest.mark.slow
def test_a_large_map_on_a_cluster():
    distributed = pytest.importorskip("distributed")
    model = field(700).geostat.fit("z", **GIVEN)
    with distributed.Client(n_workers=2, threads_per_worker=1, dashboard_address=None):
        assert_same_however_split(lambda **how: model.simulate(resolution=5, **how), [3])


def test_a_generator_moves_on_and_a_lazy_result_stays_the_same(rng):
    first, second = (ga.simulate(field(30), **GIVEN, n=2, seed=rng, chunks=1) for _ in range(2))
    assert first.compute().equals(first.compute())
    assert not np.isin(first, second).any()


@pytest.mark.parametrize("chunks", [{"x": 10}, 0, "big", 1.5, (2, 2)])
def test_chunks_count_realisations(chunks):
    with pytest.raises(ga.GeostatError, match="chunks"):
        ga.simulate(field(30), **GIVEN, chunks=chunks)
