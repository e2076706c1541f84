"""Data for the tests: the shared reference files, and fields simulated without the library."""

import os
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
UTM = "EPSG:32631"
THOROUGH = bool(os.environ.get("THOROUGH"))


def shared(name):
    """The path of a reference file. Without it a test is skipped, or fails in CI."""
    path = SHARED / name
    if not path.exists():
        reason = f"the reference file ../shared/{name} is absent"
        import pytest  # the benchmarks use this module too, and do not need it

        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return path


def read_points(name, crs=None):
    table = pd.read_csv(shared(name))
    x, y = ("lon", "lat") if "lon" in table else ("x", "y")
    return points(table[[x, y]].to_numpy(), crs, **table.drop(columns=[x, y]))


def points(coordinates, crs=UTM, /, **columns):
    geometry = gpd.points_from_xy(*np.asarray(coordinates, dtype=float).T)
    return gpd.GeoDataFrame(columns, geometry=geometry, crs=crs)


def draw(covariance, rng, size=None):
    """Gaussian draws with a covariance matrix, by plain NumPy."""
    shape = (len(covariance),) if size is None else (len(covariance), size)
    return np.linalg.cholesky(covariance) @ rng.standard_normal(shape)


def field(n, seed=0, range_=200.0, nugget=0.05, side=1000.0):
    """Column `z`: an exponential field of sill 1 and mean 10, at random sites in a square."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, side, (n, 2))
    covariance = np.exp(-cdist(xy, xy) / range_) + nugget * np.eye(n)
    return points(xy, z=10 + draw(covariance, rng))


def coordinates(frame):
    return frame.get_coordinates().to_numpy()


def restricted_loglik(covariance, design, values):
    """The textbook formula, by plain inverses."""
    inverse = np.linalg.inv(covariance)
    normal = design.T @ inverse @ design
    residuals = values - design @ np.linalg.solve(normal, design.T @ inverse @ values)
    logdets = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(normal)[1]
    freedom = len(values) - design.shape[1]
    return -(freedom * np.log(2 * np.pi) + logdets + residuals @ inverse @ residuals) / 2


def textbook_kriging(covariance, cross, own, design, new_design, values):
    """Predictions and variances from the bordered system with Lagrange multipliers."""
    terms = design.shape[1]
    system = np.block([[covariance, design], [design.T, np.zeros((terms, terms))]])
    right = np.vstack([cross, new_design.T])
    solution = np.linalg.solve(system, right)
    return values @ solution[: len(values)], own - (solution * right).sum(axis=0)


def assert_same_map(a, b, tolerance=1e-6):
    for name in ("prediction", "variance"):
        first, second = np.asarray(a[name]), np.asarray(b[name])
        np.testing.assert_allclose(
            first, second, rtol=0, atol=tolerance * np.nanmax(np.abs(second))
        )
