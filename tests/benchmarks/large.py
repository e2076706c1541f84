"""Nearest-neighbour algebra on large data."""

import functools
import operator

import numpy as np
import pandas as pd

import geoaccessor as ga
from tests.benchmarks import gstat
from tests.benchmarks.harness import agree, measure, need, target
from tests.support import field, points, shared

MODIS = "data/modis_temperature.csv.gz"


def warm_up():
    """Load the compiled kernels, which the first run after an installation also builds."""
    field(300).geostat.krige(
        "z", covariance="exponential", neighbors=16, bounds=(0, 0, 4e3, 4e3), resolution=200
    )


def modis_cells():
    """Longitude and latitude count as planar, as they do for the peers."""
    table = pd.read_csv(shared(need(MODIS))).rename(columns={"lon": "x", "lat": "y"})
    return table[table.observed.notna()], table[table.observed.isna() & table.truth.notna()]


def modis_points():
    parts = zip(modis_cells(), ("observed", "truth"), strict=True)
    return [points(part[["x", "y"]], None, z=part[column].to_numpy()) for part, column in parts]


def score(truth, prediction, variance):
    columns = {"observed": truth, "prediction": prediction, "variance": variance}
    table = pd.DataFrame({name: np.asarray(column) for name, column in columns.items()})
    return ga.scores(table)[["rmse", "crps", "coverage"]]


def score_both_means(run, model, hidden):
    for prefix, local_mean in (("", True), ("global mean ", False)):
        found = model.predict(hidden, local_mean=local_mean)
        run.answers |= (
            score(hidden.z, found.prediction, found.variance).add_prefix(prefix).to_dict()
        )


def modis():
    """fit 105,569 MODIS cells (exponential, linear trend, 30 neighbours) and predict 42,740"""
    if not (ours := measure(geoaccessor_modis)):
        return
    target("RMSE", ours.answers["rmse"], most=1.70)
    target("coverage", ours.answers["coverage"], least=0.93, most=0.97)
    if peer := measure(gpboost_modis):
        agree(
            "sill over range, relatively,",
            abs(peer.answers["slope"] / ours.answers["slope"] - 1),
            0.05,
        )
        target("times faster than GPBoost", peer.seconds / ours.seconds, least=10)


def geoaccessor_modis(run):
    known, hidden = modis_points()
    warm_up()
    with run.timed():
        model = known.geostat.fit("z", covariance="exponential", trend="x + y", neighbors=30)
        model.predict(hidden)
    run.answers["slope"] = model.params["sill"] / model.params["range"]
    score_both_means(run, model, hidden)


def gpboost_modis(run):
    import gpboost

    known, hidden = modis_cells()
    xy, new = (part[["x", "y"]].to_numpy() for part in (known, hidden))
    trend, new_trend = (np.column_stack([np.ones(len(p)), p - xy.mean(axis=0)]) for p in (xy, new))
    with run.timed():
        model = gpboost.GPModel(
            gp_coords=xy, cov_function="exponential", gp_approx="vecchia", num_neighbors=30
        )
        model.fit(y=known.observed.to_numpy(), X=trend)
        found = model.predict(gp_coords_pred=new, X_pred=new_trend, predict_var=True)
    _, sill, reach = np.asarray(model.get_cov_pars()).reshape(-1, 3)[0]
    run.answers["slope"] = float(sill / reach)
    run.answers |= score(hidden.truth, found["mu"], found["var"]).to_dict()


def nested():
    """MODIS with nested, anisotropic models, chosen by AIC on the observed cells alone"""
    candidates = [(0.5,), (1.5,), (2.5, 1.5), (2.5,), (2.5, 2.5)]
    runs = [measure(geoaccessor_nested, *smoothnesses) for smoothnesses in candidates]
    if all(runs):
        best = min(runs, key=lambda run: run.answers["aic"]).answers
        target("RMSE of the model with the lowest AIC", best["rmse"], most=1.50)
        target("the same with local_mean=False", best["global mean rmse"], most=1.50)


def geoaccessor_nested(run, *smoothnesses):
    known, hidden = modis_points()
    terms = [ga.covariance("matern", smoothness=smoothness) for smoothness in smoothnesses]
    covariance = functools.reduce(operator.add, [*terms, ga.covariance("exponential")])
    warm_up()
    with run.timed():
        model = known.geostat.fit("z", distance="anisotropic", covariance=covariance, trend="x + y")
        model.predict(hidden)
    run.answers["aic"] = model.aic
    score_both_means(run, model, hidden)


def local_job():
    known, _ = modis_cells()
    # Slightly shaken, or ties on the lattice would let the two choose different neighbours.
    dx, dy = np.random.default_rng(0).uniform(-1e-3, 1e-3, (2, len(known)))
    known = known.assign(x=known.x + dx, y=known.y + dy)
    x, y = (np.linspace(known[axis].min(), known[axis].max(), 500) for axis in "xy")
    return known[["x", "y", "observed"]], x, y


def local():
    """local kriging, 105,569 MODIS cells to 500 x 500 cells, 30 neighbours"""
    if (ours := measure(geoaccessor_local)) and (peer := measure(gstat_local)):
        outside_gaps = ours.answers["outside_gaps"]
        differences = np.abs(peer.answers["map"] - ours.answers["map"])[:, outside_gaps]
        difference = np.quantile(differences, 0.999)  # near ties for the last neighbour remain
        agree(f"the maps outside large gaps ({outside_gaps.mean():.0%} of cells)", difference, 1e-6)
        target("times faster than gstat", peer.seconds / ours.seconds, least=5)


def geoaccessor_local(run):
    import scipy
    import xarray as xr

    known, x, y = local_job()
    frame = points(known[["x", "y"]], None, z=known.observed.to_numpy())
    options = {"covariance": ga.covariance("exponential", sill=6, range=0.12), "nugget": 0.05}
    for _ in range(3):
        with run.timed():
            grid = frame.geostat.krige(
                "z", xr.Dataset(coords={"y": y, "x": x}), neighbors=30, **options
            )
    run.answers["map"] = np.reshape([grid.prediction, grid.variance], (2, -1))
    cells = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    gaps = scipy.spatial.KDTree(known[["x", "y"]]).query(cells, [1, 30])[0]
    run.answers["outside_gaps"] = gaps[:, 0] < 0.57 * gaps[:, 1]


def gstat_local(run):
    known, x, y = local_job()
    cells = pd.DataFrame({"x": np.tile(x, len(y)), "y": np.repeat(y, len(x))})
    job = "krige(observed ~ 1, known, cells, vgm(6, 'Exp', 0.12, 0.05), nmax=30, debug.level=0)"
    found = gstat.call(run, job, known=known, cells=cells)
    run.answers["map"] = found[["var1.pred", "var1.var"]].to_numpy().T


def million():
    """fit one million points and map one million cells, against a tenth of both"""
    tenth, whole = measure(geoaccessor_scaling, 100_000), measure(geoaccessor_scaling, 1_000_000)
    target("peak MB", whole.megabytes, most=6000)
    target("cost over that of a tenth", whole.seconds / tenth.seconds, most=13)


def geoaccessor_scaling(run, count):
    rng, side = np.random.default_rng(0), np.sqrt(count)
    # Random waves from the spectrum of an exponential covariance of range 20.
    waves = rng.normal(size=(400, 2)) / np.abs(rng.normal(size=(400, 1))) / 20
    xy = rng.uniform(0, side, (count, 2))
    z = sum(np.cos(xy @ wave + rng.uniform(0, 7)) for wave in waves) / np.sqrt(200)
    frame = points(xy, z=z + rng.normal(0, 0.3, count))
    warm_up()
    with run.timed():
        model = frame.geostat.fit("z", covariance="exponential")
        model.predict(resolution=1, bounds=(0, 0, side, side))
    run.answers |= model.params
