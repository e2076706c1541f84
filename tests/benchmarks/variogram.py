"""The empirical variogram."""

import numpy as np
import pandas as pd

import geoaccessor  # noqa: F401 (adds the accessor)
from tests.benchmarks import gstat
from tests.benchmarks.harness import agree, measure, target
from tests.support import points

# The last edge lies beyond the diagonal, so that every pair is counted.
EDGES = np.linspace(0, 1500, 16)


def data():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 1000, (2, 20_000))
    return pd.DataFrame({"x": x, "y": y, "v": np.sin(x / 100) + rng.normal(size=len(x))})


def all_pairs():
    """variogram of 20,000 points, all pairs"""
    ours = measure(geoaccessor_variogram)
    for name, peer, least in (("gstat", gstat_variogram, 5), ("GSTools", gstools_variogram, 1)):
        if run := measure(peer):
            difference = np.abs(run.answers["gamma"][:14] - ours.answers["gamma"][:14]).max()
            agree(f"our semivariances and {name}'s", difference, 1e-6)
            target(f"times faster than {name}", run.seconds / ours.seconds, least=least)


def geoaccessor_variogram(run):
    table = data()
    frame = points(table[["x", "y"]], z=table.v)
    for _ in range(3):
        with run.timed():
            run.answers["gamma"] = frame.geostat.variogram("z", bins=EDGES).semivariance.values


def gstat_variogram(run):
    found = gstat.call(run, "variogram(v ~ 1, samples, cutoff=1500, width=100)", samples=data())
    run.answers["gamma"] = found["gamma"].to_numpy()


def gstools_variogram(run):
    import gstools

    table = data()
    with run.timed():
        run.answers["gamma"] = gstools.vario_estimate((table.x, table.y), table.v, EDGES)[1]
