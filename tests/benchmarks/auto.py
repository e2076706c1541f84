"""How good the map of one call is, on held-out truth."""

import warnings
from subprocess import CalledProcessError

import numpy as np
import pandas as pd
import scipy

from tests.benchmarks import gstat
from tests.benchmarks.harness import Run, Unavailable, measure, target
from tests.benchmarks.large import modis_points, record, score, warm_up
from tests.benchmarks.tasks import (
    REAL,
    TASKS,
    awkward,
    held_out_scores,
    in_blocks,
    scattered,
    simulated,
)

# The rule for choosing was settled on the splits 0 to 3, and on awkward sets from the seed 1,000
# up.
SPLITS = (4, 5, 6)


def flat(known, hidden):
    """Coordinates for peers that know only the plane, or space."""
    if known.crs is not None and known.crs.is_geographic:
        longitude, latitude = known.get_coordinates().median()
        crs = f"+proj=aeqd +lon_0={longitude} +lat_0={latitude}"
        known, hidden = known.to_crs(crs), hidden.to_crs(crs)
    return [part.get_coordinates(include_z=bool(known.has_z.any())) for part in (known, hidden)]


def default(known, hidden, options):
    return held_out_scores(known.geostat.fit("v", **options), hidden)


def auto(known, hidden, options):
    return default(known, hidden, options | {"auto": True})


def pykrige(known, hidden, options):
    from pykrige import OrdinaryKriging, OrdinaryKriging3D

    here, there = (part.to_numpy().T for part in flat(known, hidden))
    peer = (OrdinaryKriging3D if options else OrdinaryKriging)(*here, known.v, "spherical")
    prediction, variance = peer.execute("points", *there)
    return tuple(score(hidden.v, prediction, variance.clip(0))[:2])


def r_gstat(known, hidden, options):
    here, there = flat(known, hidden)
    model = "fit.variogram(variogram(v ~ 1, known), vgm(c('Exp', 'Sph', 'Mat')))"
    job = f"krige(v ~ 1, known, cells, suppressWarnings({model}), debug.level=0)"
    found = gstat.call(Run(), job, known=here.assign(v=known.v), cells=there)
    return tuple(score(hidden.v, found["var1.pred"], found["var1.var"].clip(0))[:2])


def inverse_distance(known, hidden, options):
    weights = scipy.spatial.distance.cdist(*flat(known, hidden)[::-1]).clip(1e-9) ** -2.0
    errors = weights @ known.v.to_numpy() / weights.sum(axis=1) - hidden.v.to_numpy()
    return np.sqrt(np.square(errors).mean()), np.abs(errors).mean()


def suite():
    """held-out tasks: scores over those of the default fit, as geometric means of three splits"""
    warnings.simplefilter("ignore")
    rows = []
    for name, task in TASKS.items():
        for split in SPLITS:
            for method in (default, auto, r_gstat, pykrige, inverse_distance):
                try:
                    rows.append((name, split, method.__name__, *method(*task(split))))
                except (Unavailable, ModuleNotFoundError, CalledProcessError, ValueError) as reason:
                    print(f"  {method.__name__} gave no answer to {name}: {reason!s:.70}")
    table = pd.DataFrame(rows, columns=["task", "split", "method", "rmse", "crps"])
    logs = np.log(table.set_index(["method", "task", "split"]))
    logs -= logs.loc["default"]
    by_task = logs.groupby(["method", "task"]).mean()
    overall, ours = np.exp(by_task.groupby("method").mean()), np.exp(by_task.loc["auto"])
    print(ours.round(2).to_string(), overall.round(3).to_string(), sep="\n")
    real = np.exp(by_task[by_task.index.isin(REAL, level="task")].groupby("method").mean())
    print("real data alone", real.round(3).to_string(), sep="\n")
    target("RMSE on real data", real.rmse["auto"], most=0.95)
    target("the worst task", ours.max().max(), most=1.06)
    print(f"  -> the worst single split: {np.exp(logs.loc['auto'].max().max()):.2f}")


def harm():
    """auto=True against the default fit, on 200 awkward sets and on blocks of the real tasks"""
    warnings.simplefilter("ignore")
    surveys = {
        "awkward sets": map(awkward, range(200)),
        "real blocks": (in_blocks(task)(split) for task in REAL.values() for split in SPLITS),
    }
    for name, tasks in surveys.items():
        ratios = np.array([np.divide(auto(*task), default(*task)) for task in tasks])
        rmse, crps = scipy.stats.gmean(ratios)
        print(f"  {name}: RMSE {rmse:.3f}, CRPS {crps:.3f}, worst RMSE {ratios[:, 0].max():.2f}")
        target("share over 10% worse", (ratios[:, 0] > 1.1).mean(), most=0.02)


def choosing():
    """auto=True on 500 rows, and on the observed cells of MODIS"""
    target("seconds", measure(geoaccessor_small).seconds, most=10)
    if run := measure(geoaccessor_modis):
        target("seconds", run.seconds, most=15)
        target("RMSE", run.answers["rmse"], most=1.57)


def geoaccessor_small(run):
    known, *_ = simulated(scattered(500), [(1, [200, 70], 1.0, 0.6)], 0.2, np.exp)(0)
    with run.timed():
        known.geostat.fit("v", auto=True)


def geoaccessor_modis(run):
    known, hidden = (part.set_crs(4326) for part in modis_points())
    warm_up()
    with run.timed():
        model = known.geostat.fit("z", auto=True)
    print(model.candidates[["crps", "rmse", "outcome"]].to_string())
    found = model.predict(hidden)
    record(run, hidden, found.prediction, found.variance)
