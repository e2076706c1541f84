"""Jobs that no peer does, against limits in seconds on two cores."""

import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

import geoaccessor as ga
from tests.benchmarks.harness import Run, measure, need, target
from tests.benchmarks.large import warm_up
from tests.support import read_points, shared


def argo():
    """fit all 32,436 Argo floats on the sphere, and map the globe at one degree"""
    measure(geoaccessor_argo)


def geoaccessor_argo(run):
    floats = read_points(need("data/argo.csv.gz"), 4326)
    warm_up()
    with run.timed():
        model = floats.geostat.fit("temp100", distance="great_circle", trend="y + I(y**2)")
        model.predict(resolution=1, bounds=(-180, -90, 180, 90))
    run.answers |= {**model.params, **ga.scores(model.cross_validate())[["rmse", "coverage"]]}


def space_time():
    """fit all 12,232 NOAA rows with gneiting"""
    if run := measure(geoaccessor_space_time):
        target("seconds", run.seconds, most=9)


def geoaccessor_space_time(run):
    rows = read_points(need("data/noaa_tmax_1993.csv"), 4326)
    warm_up()
    with run.timed():
        rows.geostat.fit("tmax_f", time="date", covariance="gneiting")


def cokriging():
    """fit four Meuse metals together"""
    if run := measure(geoaccessor_cokriging):
        target("seconds", run.seconds, most=20)


def geoaccessor_cokriging(run):
    meuse = read_points(need("data/meuse.csv"), 28992)
    with run.timed():
        meuse.geostat.fit(["cadmium", "copper", "lead", "zinc"], transform="log")


def delta():
    """embed the San Francisco Bay and Delta and fit a month; then map the water at 100 m"""
    if run := measure(geoaccessor_delta):
        target("seconds of set-up", run.seconds, most=30)
        target("peak MB", run.megabytes, most=2000)
        target("seconds for the map", run.answers["map seconds"], most=10)


def geoaccessor_delta(run):
    rows = read_points(need("data/delta_conductivity.csv"), 4269).to_crs(26910)
    month, shore = (
        rows[rows.month == rows.month.iloc[0]],
        gpd.read_file(shared(need("data/delta_water.gpkg"))),
    )
    samples, estuary = ga.datasets.simulated_estuary()
    samples.geostat.krige("salinity", distance=ga.distance("water", domain=estuary), resolution=500)
    with run.timed():
        water = ga.distance("water", domain=shore)
        model = month.geostat.fit(
            "conductivity", distance=water, covariance="exponential", transform="log"
        )
    with (mapping := type(run)()).timed():
        model.predict(resolution=100)
    run.answers["map seconds"] = mapping.seconds


def simulation():
    """simulate one million cells, against a tenth of them"""
    tenth, whole = measure(geoaccessor_simulation, 316), measure(geoaccessor_simulation, 1000)
    target("cost over that of a tenth", whole.seconds / tenth.seconds, most=13)


def geoaccessor_simulation(run, side):
    covariance = ga.covariance("exponential", sill=1, range=30)
    for size in (60, side):
        grid = xr.Dataset(coords={"y": np.arange(size), "x": np.arange(size)})
        run.seconds = np.inf
        with run.timed():
            ga.simulate(grid, covariance=covariance, seed=0)


def start():
    """what importing geoaccessor adds to importing geopandas and xarray"""
    target("seconds", measure(geoaccessor_import).seconds, most=0.15)


def geoaccessor_import(run):
    script = "import geopandas, xarray, time; t = time.perf_counter(); import geoaccessor"
    command = [sys.executable, "-c", f"{script}; print(time.perf_counter() - t)"]
    run.seconds = float(np.median([float(subprocess.check_output(command)) for _ in range(7)]))


def stations():
    """leave out each station of the daily PM10 data, under gstat's separable model"""
    if run := measure(geoaccessor_stations):
        target("seconds", run.seconds, most=120)
        target("RMSE", run.answers["rmse"], most=6.055)
        target("times leave-one-out", run.seconds / run.answers["leave-one-out"], most=3)


def geoaccessor_stations(run):
    places = read_points(need("data/de_pm10_stations.csv"), 32632)
    days = pd.read_csv(shared(need("data/de_pm10_2005.csv")))
    days = days.melt("date", var_name="station", value_name="pm10").dropna()
    rows = places.merge(days.astype({"station": int}), on="station")
    in_space = ga.covariance("exponential", sill=0.86 * 124, range=558e3)
    own = ga.covariance("exponential", sill=0.14 * 124).on(ga.distance("region", column="station"))
    covariance = (in_space + own) * ga.covariance("spherical", sill=1, range=5.6).on("time")
    model = rows.geostat.fit("pm10", time="date", covariance=covariance, nugget=0)
    warm_up()
    with (one_by_one := Run()).timed():
        model.cross_validate()
    with run.timed():
        scores = ga.scores(model.cross_validate(rows.station))
    run.answers |= {"rmse": float(scores["rmse"]), "leave-one-out": one_by_one.seconds}
