"""Whether a learned warp predicts better than the straight line, at stations that it never saw."""

import numpy as np
import pandas as pd

import geoaccessor as ga
from tests.benchmarks.harness import measure, need
from tests.support import read_points


def held_out_stations():
    """predict each fourth of the stations from the rest, with and without a deformation"""
    for data in ("noaa", "ridge"):
        for distance in ("euclidean", "deformation"):
            for scale in (None, "site"):
                measure(geoaccessor_stations, data, distance, scale)


def noaa():
    """Departures from each station's mean, which is taken as known."""
    rows = read_points(need("data/noaa_tmax_1993.csv"), 4326).to_crs(5070)
    return rows.assign(value=rows.tmax_f - rows.groupby("station").tmax_f.transform("mean"))


def ridge():
    """Across a ridge, the range is an eleventh of that on the plain."""
    stations = ga.datasets.swiss_rainfall()[["geometry"]].sample(80, random_state=0)
    x, y = stations.geometry.x, stations.geometry.y
    warped = stations.set_geometry(stations.geometry.from_xy(x + 200 * np.tanh(x / 20), y))
    covariance = ga.covariance("exponential", sill=1, range=180)
    days = ga.simulate(warped, covariance=covariance, n=300, seed=0).values
    rows = [stations.assign(date=day, value=z, station=range(80)) for day, z in enumerate(days)]
    return pd.concat(rows, ignore_index=True)


def geoaccessor_stations(run, data, distance, scale):
    rows = {"noaa": noaa, "ridge": ridge}[data]()
    fold, found = rows.station.factorize(sort=True)[0] % 4, []
    with run.timed():
        for held in range(4):
            model = rows[fold != held].geostat.fit(
                "value", by="date", distance=distance, covariance="exponential", scale=scale
            )
            found.append(model.predict(rows[fold == held]))
    found = pd.concat(found).assign(observed=rows.value)
    squares = np.square(found.prediction - found.observed)
    covered = (squares < 1.96**2 * found.variance).groupby(rows.station).mean()
    run.answers |= {
        "rmse": float(np.sqrt(squares.mean())),
        "log score": float(
            (np.log(2 * np.pi * found.variance) + squares / found.variance).mean() / 2
        ),
        "worst station's coverage": float(covered.min()),
    }
