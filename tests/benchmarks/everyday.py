"""The everyday map: 1,000 to 6,000 samples to 250,000 cells, against direct algebra."""

import numpy as np
import shapely
import xarray as xr

import geoaccessor as ga
from tests.benchmarks.harness import Run, measure, target
from tests.benchmarks.tasks import waves
from tests.support import UTM, points

SIDE = 500
AXIS = (np.arange(SIDE) + 0.5) * 1000 / SIDE
GRID = xr.DataArray(np.zeros((SIDE, SIDE)), {"y": AXIS, "x": AXIS})
LAKE = (
    shapely.box(0, 0, 1000, 1000)
    - shapely.box(300, 0, 330, 700)
    - shapely.Point(700, 600).buffer(90)
)
# Each design has a covariance, a nugget, and any further options of the fit.
DESIGNS = {
    "rough": (ga.covariance("exponential", sill=1, range=150), 0.0, {}),
    "smooth": (ga.covariance("matern", sill=1, range=60, smoothness=2.5), 0.01, {}),
    "noisy": (ga.covariance("matern", sill=1, range=100, smoothness=1.3), 1.0, {}),
    "lines": (ga.covariance("matern", sill=1, range=100, smoothness=1.5), 1e-4, {}),
    "trend": (ga.covariance("exponential", sill=1, range=150), 0.1, {"trend": "x + y"}),
    "spherical": (ga.covariance("spherical", sill=1, range=300), 0.05, {}),
    "water": (ga.covariance("exponential", sill=1, range=150), 0.1, {}),
}


def model_of(design, rows):
    rng, (covariance, nugget, options) = np.random.default_rng(0), DESIGNS[design]
    xy = rng.uniform(0, 1000, (2 * rows, 2))
    if design == "lines":
        xy[:, 0] = 50 + 100 * rng.integers(10, size=len(xy))
    if design == "water":
        xy = xy[shapely.contains_xy(LAKE, *xy.T)]
        options = {"distance": ga.distance("water", domain=LAKE)}
    field = waves(rng, [covariance.range] * 2, getattr(covariance, "smoothness", 0.5))
    frame = points(xy[:rows], UTM, z=field(xy[:rows]) + rng.normal(0, nugget**0.5, rows))
    return frame.geostat.fit("z", covariance=covariance, nugget=nugget, **options)


def largest_error(mapped, direct):
    """The largest difference of a prediction or a standard error, in direct standard errors."""
    spread = np.sqrt(direct.variance)
    differences = abs(mapped.prediction - direct.prediction), abs(np.sqrt(mapped.variance) - spread)
    return max(float((difference / spread).max()) for difference in differences)


def everyday():
    """the default map of 250,000 cells with its variance, against neighbors="all" """
    for design in DESIGNS:
        answers = measure(against_direct, design).answers
        for rows, (ours, direct, error) in answers["by size"].items():
            print(f"  {rows} rows: {ours:.2f} s, and {direct:.1f} s directly")
            target("times faster than direct algebra", direct / ours, least=8)
            target("largest error, in standard errors", error, most=0.01)
    ours, peer = measure(geoaccessor_map, "trend", 2_000), measure(sklearn_map, 2_000)
    if peer:
        target("times faster than scikit-learn", peer.seconds / ours.seconds, least=10)


def timed_map(model, cells, repeats=1, **options):
    for run in [Run()] * repeats:
        with run.timed():
            result = model.predict(cells, kind="signal", **options)
    return run.seconds, result


def against_direct(run, design, sizes=(1_000, 2_000, 6_000)):
    """Direct algebra costs the same for each cell, so for many rows it is timed on a tenth."""
    run.answers["by size"] = by_size = {}
    for rows in sizes:
        model, step = model_of(design, rows), 1 if rows < 2_000 else 10
        set_up, _ = timed_map(model, GRID[:2, :2], 2, neighbors="all")
        ours, mapped = timed_map(model, GRID, 3 if rows < 6_000 else 1)
        part, direct = timed_map(model, GRID[::step], neighbors="all")
        error = largest_error(mapped.isel(y=slice(None, None, step)), direct)
        by_size[rows], run.seconds = (ours, set_up + step * (part - set_up), error), ours


def smooth_and_noisy():
    """20,000 smooth, noisy rows to 250,000 cells"""
    measure(geoaccessor_map, "noisy", 20_000)
    measure(fitted_to_a_wave)


def fitted_to_a_wave(run):
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 1000, (20_000, 2))
    model = points(xy, UTM, z=np.sin(xy[:, 0] / 90) + rng.normal(0, 0.2, len(xy))).geostat.fit("z")
    with run.timed():
        model.predict(GRID)


def geoaccessor_map(run, design, rows):
    model = model_of(design, rows)
    model.predict(GRID[:2, :2])
    run.seconds, _ = timed_map(model, GRID, 3 if rows <= 2_000 else 1)


def sklearn_map(run, rows):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    rng = np.random.default_rng(0)
    xy, cells = (
        rng.uniform(0, 1000, (rows, 2)),
        np.stack(np.meshgrid(AXIS, AXIS), -1).reshape(-1, 2),
    )
    process = GaussianProcessRegressor(kernels.Matern(150, nu=0.5), alpha=0.1, optimizer=None)
    with run.timed():
        process.fit(xy, rng.normal(size=rows))
        for part in np.array_split(cells, 25):  # All the cells at once would take 12 GB.
            process.predict(part, return_std=True)
