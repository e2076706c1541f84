"""Exact algebra on 2,000 points."""

import numpy as np
import scipy

import geoaccessor as ga
from tests.benchmarks.harness import agree, measure, target
from tests.support import draw, points

N, SIDE, RANGE, NUGGET, MEAN = 2000, 200, 80.0, 0.1, 10.0
CENTRES = (np.arange(SIDE) + 0.5) * 1000 / SIDE
REPEATS = 3


def data():
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 1000, (N, 2))
    t = scipy.spatial.distance.cdist(xy, xy) / RANGE
    return xy, MEAN + draw((1 + t) * np.exp(-t) + NUGGET * np.eye(N), rng)


def kriging():
    """exact kriging with variance, 2,000 points to 200 x 200 cells"""
    ours, blas = measure(geoaccessor_kriging), measure(blas_multiply)
    target("time over the BLAS call's", ours.seconds / blas.seconds, most=1.5)
    target("peak MB", ours.megabytes, most=600)
    for name, peer, ours_too in (
        ("scikit-learn", sklearn_kriging, "simple"),
        ("PyKrige", pykrige_kriging, "map"),
    ):
        if run := measure(peer):
            agree(
                f"our map and {name}'s",
                np.abs(run.answers["map"] - ours.answers[ours_too]).max(),
                1e-6,
            )
            target(f"times faster than {name}", run.seconds / ours.seconds, least=1)


def reml():
    """exact REML, 2,000 points, Matérn 1.5"""
    ours, free = measure(geoaccessor_reml, 1.5), measure(geoaccessor_reml, None)
    target("cost of estimating the smoothness too", free.seconds / ours.seconds, most=2)
    peers = [run for peer in (sklearn_fit, gpboost_fit) if (run := measure(peer))]
    for run in peers:  # they maximise the full likelihood, so the estimates differ a little
        agree(
            "the ranges, relatively,", abs(run.answers["range"] / ours.answers["range"] - 1), 0.05
        )
    if peers:
        target(
            "times faster than the faster peer",
            min(r.seconds for r in peers) / ours.seconds,
            least=3,
        )


def geoaccessor_kriging(run):
    xy, z = data()
    frame = points(xy, z=z)
    options = {"covariance": ga.covariance("exponential", sill=1, range=RANGE), "nugget": NUGGET}
    options |= {"resolution": 1000 / SIDE, "bounds": (0, 0, 1000, 1000)}
    for _ in range(REPEATS):
        with run.timed():
            grid = frame.geostat.krige("z", neighbors="all", **options)
    for name, found in (
        ("map", grid),
        ("simple", frame.geostat.krige("z", mean=MEAN, neighbors="all", **options)),
    ):
        run.answers[name] = np.array([found.prediction[::-1], found.variance[::-1]])


def blas_multiply(run):
    rng = np.random.default_rng(0)
    triangle, block = rng.random((N, N)).T, rng.random((SIDE**2, N)).T
    for _ in range(REPEATS):
        with run.timed():
            scipy.linalg.blas.dtrmm(1.0, triangle, block, overwrite_b=1)


def sklearn_kriging(run):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    (xy, z), cells = data(), np.stack(np.meshgrid(CENTRES, CENTRES), axis=-1).reshape(-1, 2)
    process = GaussianProcessRegressor(kernels.Matern(RANGE, nu=0.5), alpha=NUGGET, optimizer=None)
    for _ in range(REPEATS):
        with run.timed():
            mean, spread = process.fit(xy, z - MEAN).predict(cells, return_std=True)
    run.answers["map"] = np.reshape([mean + MEAN, spread**2 + NUGGET], (2, SIDE, SIDE))


def pykrige_kriging(run):
    from pykrige.ok import OrdinaryKriging

    xy, z = data()
    parameters = {"psill": 1.0, "range": 3 * RANGE, "nugget": NUGGET}
    with run.timed():
        found = OrdinaryKriging(*xy.T, z, "exponential", parameters).execute(
            "grid", CENTRES, CENTRES
        )
    run.answers["map"] = np.array(found)


def geoaccessor_reml(run, smoothness):
    xy, z = data()
    frame = points(xy, z=z)
    for _ in range(REPEATS):
        with run.timed():
            model = frame.geostat.fit(
                "z", covariance=ga.covariance("matern", smoothness=smoothness)
            )
    run.answers |= model.params


def sklearn_fit(run):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    xy, z = data()
    kernel = kernels.ConstantKernel() * kernels.Matern(100.0, nu=1.5) + kernels.WhiteKernel(0.2)
    with run.timed():
        fitted = GaussianProcessRegressor(kernel).fit(xy, z - z.mean()).kernel_
    run.answers["range"] = float(fitted.k1.k2.length_scale / np.sqrt(3))


def gpboost_fit(run):
    import gpboost

    xy, z = data()
    with run.timed():
        model = gpboost.GPModel(gp_coords=xy, cov_function="matern", cov_fct_shape=1.5)
        model.fit(y=z, X=np.ones((N, 1)))
    run.answers["range"] = float(np.asarray(model.get_cov_pars()).reshape(-1, 3)[0, 2] / np.sqrt(3))
