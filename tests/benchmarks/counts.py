"""Poisson counts, against GPBoost."""

import time

import numpy as np

from tests.benchmarks.harness import measure, target
from tests.benchmarks.large import warm_up
from tests.benchmarks.tasks import waves
from tests.support import points


def survey(rows):
    """Sites, counts, 2,000 other places, and the true rate there. The range is 100."""
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 1000 * (rows / 2_000) ** 0.25, (rows + 2_000, 2))
    rates = np.exp(0.5 + waves(rng, [100, 100], 0.5)(xy))
    return xy[:rows], rng.poisson(rates[:rows]), xy[rows:], rates[rows:]


def poisson():
    """fit and predict 2,000 counts exactly, and 50,000 with neighbours; then 200,000"""
    for rows in (2_000, 50_000):
        ours = measure(geoaccessor_counts, rows)
        if peer := measure(gpboost_counts, rows):
            target("times faster than GPBoost", peer.seconds / ours.seconds, least=3)
            target("RMSE over GPBoost's", ours.answers["rmse"] / peer.answers["rmse"], most=1.005)
    more = measure(geoaccessor_counts, 200_000)
    target("cost of four times the rows", more.seconds / ours.seconds, most=5.2)


def geoaccessor_counts(run, rows):
    xy, counts, new, truth = survey(rows)
    warm_up()
    with run.timed():
        model = points(xy, n=counts).geostat.fit(
            "n", family="poisson", covariance="exponential", nugget=0
        )
        found = model.predict(points(new))
    run.answers |= {
        **model.params,
        "rmse": float(np.sqrt(np.square(found.prediction - truth).mean())),
    }


def gpboost_counts(run, rows):
    """With the settings that its documentation advises for speed."""
    import gpboost

    xy, counts, new, truth = survey(rows)
    large = {"gp_approx": "vecchia", "num_neighbors": 10, "matrix_inversion_method": "iterative"}
    with run.timed():
        start = time.perf_counter()
        model = gpboost.GPModel(
            gp_coords=xy,
            cov_function="exponential",
            likelihood="poisson",
            **(large if rows > 3_000 else {}),
        )
        model.fit(
            y=counts, X=np.ones((rows, 1)), params={"delta_rel_conv": 1e-3} if rows > 3_000 else {}
        )
        print(f"  GPBoost's fit alone: {time.perf_counter() - start:.3g} s", flush=True)
        if rows > 3_000:  # its default of 1,000 draws for the variances takes many minutes
            model.set_prediction_data(num_neighbors_pred=30, nsim_var_pred=50)
        found = model.predict(
            gp_coords_pred=new, X_pred=np.ones((len(new), 1)), predict_response=True
        )
    run.answers |= dict(
        zip(("sill", "range"), map(float, np.ravel(model.get_cov_pars())[:2]), strict=True)
    )
    run.answers["rmse"] = float(np.sqrt(np.square(found["mu"] - truth).mean()))
