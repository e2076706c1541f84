"""Held-out tasks, real and simulated. Each gives rows to fit, rows to predict, and options."""

import numpy as np
import pandas as pd

import geoaccessor as ga
from tests.benchmarks.harness import need
from tests.support import points, read_points, shared


def at_random(frame, column, seed, count=None, **options):
    frame = frame.dropna(subset=column).assign(v=lambda rows: rows[column])
    frame = frame.sample(frac=1, random_state=seed)
    count = count or 2 * len(frame) // 3
    return frame[:count], frame[count:][:3_000], options


def real(name, crs, column, count=None, query=None, to_crs=None):
    def task(seed):
        frame = read_points(need(f"data/{name}"), crs)
        frame = (
            frame.eval(query) if query and " = " in query else frame.query(query or "index >= 0")
        )
        return at_random(frame.to_crs(to_crs) if to_crs else frame, column, seed, count)

    return task


def swiss(seed):
    stations = ga.datasets.swiss_rainfall().assign(v=lambda rows: rows.rainfall)
    if seed:
        return at_random(stations, "v", seed, 100)
    return stations[stations.train], stations[~stations.train], {}


def soil_profiles(seed):
    table = pd.read_csv(shared(need("data/edgeroi.csv"))).dropna(subset=["x", "y", "z", "ph"])
    table = table.drop_duplicates(["x", "y", "z"])
    frame = points(table[["x", "y", "z"]], 28355, v=table.ph.to_numpy())
    chosen = np.random.default_rng(seed).choice(table.profile.unique(), 75, replace=False)
    known = table.profile.isin(chosen).to_numpy()
    return frame[known], frame[~known], {"use_z": True}


def waves(rng, ranges, smoothness, turn=0.0):
    """A Matérn field of sill 1, by random waves from its spectrum."""
    numbers = rng.normal(size=(600, len(ranges))) / np.sqrt(rng.chisquare(2 * smoothness, (600, 1)))
    numbers, phases = numbers / ranges, rng.uniform(0, 2 * np.pi, 600)
    numbers[:, :2] = numbers[:, :2] @ [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]
    return lambda at: np.cos(at @ numbers.T + phases).sum(axis=1) / np.sqrt(300)


def scattered(count):
    return lambda rng: rng.uniform(0, 1000, (count, 2))


def on_lines(rng):
    return np.column_stack(
        [np.repeat(np.linspace(30, 970, 8), 50), np.tile(np.arange(0, 1e3, 20), 8)]
    )


def down_boreholes(rng):
    collars = rng.uniform(0, 1000, (24, 2))
    return np.array([(x, y, -depth) for x, y in collars for depth in np.arange(0.5, 20)])


def simulated(design, fields, noise, way_back=lambda z: 20 + z):
    def task(seed):
        rng = np.random.default_rng(seed)
        sites, parts = design(rng), [(size, waves(rng, *own)) for size, *own in fields]
        wanted = rng.uniform(sites.min(axis=0), sites.max(axis=0), (2_000, sites.shape[1]))

        def measured(at):
            z = sum(size * part(at) for size, part in parts) + noise * rng.normal(size=len(at))
            return points(at, v=way_back(z))

        return measured(sites), measured(wanted), {"use_z": True} if sites.shape[1] > 2 else {}

    return task


REAL = {
    "Swiss rainfall": swiss,
    "Meuse zinc": real("meuse.csv", 28992, "zinc"),
    "Meuse cadmium": real("meuse.csv", 28992, "cadmium"),
    "coal ash": real("coalash.csv", None, "coalash"),
    "Aral chlorophyll": real("aral.csv", 4326, "chl", 200),
    "Chesapeake nitrogen": real("chesapeake.csv", 4269, "tn"),
    "Delta conductivity": real(
        "delta_conductivity.csv", 4269, "conductivity", None, "month == '2014-09'"
    ),
    "NOAA temperature": real("noaa_tmax_1993.csv", 4326, "tmax_f", None, "date == '1993-05-15'"),
    "Rongelap radiation": real("rongelap.csv", None, "rate", None, "rate = count / seconds"),
    "cod density": real("pcod.csv", 4326, "density", None, "year == 2017"),
    "forest slope": real("bei_covariates.csv.gz", None, "grad", 300),
    "Argo temperature": real("argo.csv.gz", 4326, "temp100", 400),
    "soil pH with depth": soil_profiles,
}
TASKS = REAL | {
    "plain field": simulated(scattered(150), [(1, [120, 120], 1.0)], 0.3),
    "lognormal field": simulated(scattered(200), [(1, [100, 100], 1.5)], 0.2, np.exp),
    "anisotropic field": simulated(scattered(150), [(1, [200, 50], 1.5, 0.6)], 0.2),
    "rain with dry areas": simulated(
        scattered(200), [(1, [120, 120], 1.0)], 0.1, lambda z: np.maximum(z + 0.7, 0) ** 2
    ),
    "survey lines": simulated(on_lines, [(0.5, [15, 15], 2.5), (1, [250, 250], 1.5)], 0.05),
    "boreholes": simulated(down_boreholes, [(1, [300, 300, 3], 1.5)], 0.05),
}


def in_blocks(task):
    """The same rows, but those in a third of nine blocks are hidden."""

    def blocked(seed):
        known, hidden, options = task(seed)
        frame = pd.concat([known, hidden], ignore_index=True)
        thirds = np.floor(3 * (frame.get_coordinates().rank(pct=True) - 1e-9)) @ [1, 3]
        is_hidden = thirds.isin(np.random.default_rng(seed).permutation(thirds.unique())[:3])
        return frame[~is_hidden][: len(known)], frame[is_hidden], options

    return blocked


def in_clusters(count):
    return lambda rng: (
        rng.uniform(0, 1000, (6, 2))[np.arange(count) % 6] + rng.normal(0, 60, (count, 2))
    )


def awkward(seed):
    """A small simulated survey with something awkward about it. Every third is split in blocks."""
    rng = np.random.default_rng([24, seed])
    count, reach = rng.choice([20, 30, 50, 80, 120]), rng.choice([50, 120, 250])
    smoothness, noise = rng.choice([0.5, 1.0, 2.5]), rng.choice([0.05, 0.3, 0.7])
    ways_back = {
        "plain": lambda z: z,
        "lognormal": np.exp,
        "zeros": lambda z: np.maximum(z - 0.3, 0) ** 2,
        "heavy tails": lambda z: 20 + z + 0.3 * rng.standard_t(2, len(z)),
        "two levels": lambda z: 20 + np.tanh(3 * z),
        "anisotropic": lambda z: 20 + z,
        "clusters": lambda z: 20 + z,
        "mild skew": lambda z: np.exp(z / 2),
        "noise": lambda z: 20 + z / 10 + rng.normal(size=len(z)),
        "left skew": lambda z: 100 - np.exp(z / 2),
    }
    kind = list(ways_back)[seed % len(ways_back)]
    ranges = [reach * 2, reach / 2] if kind == "anisotropic" else [reach, reach]
    design = in_clusters(count) if kind == "clusters" else scattered(count)
    task = simulated(
        design, [(1, ranges, smoothness, rng.uniform(0, np.pi))], noise, ways_back[kind]
    )
    known, hidden, options = (in_blocks(task) if seed % 3 == 0 else task)(seed)
    return known, hidden[:500], options


LEVELS = (np.arange(50) + 0.5) / 50


def held_out_scores(model, hidden):
    """RMSE, and CRPS as twice the mean quantile loss."""
    found, truth = model.predict(hidden, quantiles=LEVELS), hidden.v.to_numpy()
    misses = truth[:, None] - found.filter(like="quantile").to_numpy()
    crps = 2 * np.mean(misses * (LEVELS - (misses < 0)))
    return np.sqrt(np.mean(np.square(found.prediction.to_numpy() - truth))), crps
