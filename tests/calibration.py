"""Do the intervals and probabilities come true? `python -m tests.calibration [word]` reports it.

Each case is a seeded survey with held-out truth. The fields are drawn with plain NumPy.
"""

import sys
import warnings
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import scipy
import shapely
from scipy.spatial.distance import cdist

import geoaccessor as ga
from tests.support import UTM, draw, points, read_points

HELD_OUT = 100
LEVELS = (np.arange(20) + 0.5) / 20
CORRELATIONS = {
    "rough": lambda d: np.exp(-d / 250),
    "smooth": lambda d: (1 + d / 120) * np.exp(-d / 120),
    "very short": lambda d: np.exp(-d / 30),
    "very long": lambda d: np.exp(-d / 3_000),
    "very smooth": lambda d: np.exp(-np.square(d / 350)),
}
USUAL, UNSUITED = ["rough", "smooth"], ["very short", "very long", "very smooth"]


class Survey(NamedTuple):
    """Samples of `v`, targets with their true values, and the options of the fit."""

    samples: gpd.GeoDataFrame
    targets: gpd.GeoDataFrame
    truth: np.ndarray
    fit: dict

    @property
    def thresholds(self):
        """Levels to exceed. They must not depend on the truth, so they come from the samples."""
        if self.fit.get("family") in ("binomial", "poisson", "tweedie"):
            return self.samples.v.mean() * np.array([0.6, 1.0, 1.4])
        return np.unique(np.quantile(self.samples.v, [0.25, 0.5, 0.75, 0.9]))


def latent(rng, xy, kinds=USUAL):
    correlation = CORRELATIONS[kinds[rng.integers(len(kinds))]](cdist(xy, xy))
    return draw(correlation + 1e-8 * np.eye(len(xy)), rng)


def at_points(rows, value=lambda z, rng: z, measure=None, kinds=USUAL, noise=(0.02, 0.2), **fit):
    """`value` turns the field into the truth, and `measure` the truth into columns of samples."""

    def survey(rng):
        xy = rng.uniform(0, 1000, (rows + HELD_OUT, 2))
        z = latent(rng, xy, kinds) + rng.normal(0, rng.choice(noise) ** 0.5, len(xy))
        truth = value(z, rng)
        columns = measure(truth[:rows], rng) if measure else {"v": truth[:rows]}
        return Survey(points(xy[:rows], **columns), points(xy[rows:]), truth[rows:], fit)

    return survey


def of_rates(rows, family, level, sample):
    """Under a family, the truth is the rate."""
    link = ga.family(family).inverse_link

    def measure(rates, rng):
        return {"v": sample(rates, rng)}

    options = {"family": family, "covariance": "exponential", "nugget": 0}
    return at_points(rows, lambda z, rng: link(z + level), measure, ["rough"], (0,), **options)


def compound(rates, rng):
    """Tweedie amounts with the power 1.5 and the dispersion 2."""
    return rng.gamma(rng.poisson(np.sqrt(rates)), np.sqrt(rates))


def non_detects(values, rng):
    return {"v": values.clip(np.median(values)), "below": values < np.median(values)}


def on_supports(samples_are_areas, value=lambda z: z, **fit):
    """A lattice of 30 by 30 nodes, in 36 squares. Either the samples or the targets are squares."""

    def survey(rng):
        nodes = (np.indices((30, 30)).reshape(2, -1).T + 0.5) * 1000 / 30
        xy, square = rng.uniform(0, 1000, (40, 2)), (nodes * 6 // 1000).astype(int) @ [6, 1]
        values = value(latent(rng, np.vstack([xy, nodes])))
        corners = np.indices((6, 6)).reshape(2, -1) * 1000 / 6
        squares = gpd.GeoDataFrame(geometry=shapely.box(*corners, *(corners + 1000 / 6)), crs=UTM)
        squares["v"] = np.bincount(square, values[40:]) / 25
        if samples_are_areas:
            options = fit | {"support": "area", "nugget": 0}
            return Survey(squares, points(xy), values[:40], options)
        return Survey(points(xy, v=values[:40]), squares, squares.v.to_numpy(), fit)

    return survey


def real(rows):
    """Small subsets of real surveys, on the scale that an analyst would use."""
    sources = [
        ("meuse.csv", "zinc", "log"),
        ("coalash.csv", "coalash", None),
        ("moss.csv", "log_Zn", None),
        ("kattegat.csv", "salinity", None),
        ("covariates/ne_temp.csv.gz", "temp", None),
        ("covariates/camg_ca.csv.gz", "ca020", None),
    ]

    def survey(rng):
        name, column, transform = sources[rng.integers(len(sources))]
        frame = read_points(f"data/{name}").sample(frac=1, random_state=rng)
        frame = frame.assign(v=frame[column])
        hidden = frame[rows:][:HELD_OUT]
        return Survey(frame[:rows], hidden, hidden.v.to_numpy(), {"transform": transform})

    return survey


def rain(z, rng):
    return 10 * (z - 0.5).clip(0) ** 2


CASES = {
    **{f"Gaussian, {rows} rows": at_points(rows) for rows in (15, 30, 60, 150)},
    **{
        f"unusual fields, {rows} rows": at_points(rows, kinds=UNSUITED, noise=(1e-4, 0.1, 2))
        for rows in (15, 60)
    },
    **{f"real data, {rows} rows": real(rows) for rows in (15, 30)},
    "logarithm, 30 rows": at_points(30, lambda z, rng: np.exp(z), transform="log"),
    "Student's t, 60 rows": at_points(
        60, lambda z, rng: z + 0.3 * rng.standard_t(3, len(z)), noise=(0,), family="student_t"
    ),
    "zeros, normal scores, 100 rows": at_points(100, rain, transform="normal_score"),
    "zeros, auto=True, 100 rows": at_points(100, rain, auto=True),
    "non-detects, 60 rows": at_points(
        60, measure=non_detects, family=ga.family("censored", below="below")
    ),
    "presence, 150 rows": of_rates(150, "binomial", 0, lambda p, rng: rng.binomial(1, p)),
    "sparse counts, 150 rows": of_rates(150, "poisson", -1.5, lambda m, rng: rng.poisson(m)),
    "counts, 40 rows": of_rates(40, "poisson", 2, lambda m, rng: rng.poisson(m)),
    "gamma, 60 rows": of_rates(60, "gamma", 0, lambda m, rng: rng.gamma(4, m / 4)),
    "Tweedie, 150 rows": of_rates(150, "tweedie", 0, compound),
    "blocks from 40 points": on_supports(False),
    "lognormal blocks from 40 points": on_supports(False, np.exp, transform="log"),
    "points from 36 areas": on_supports(True),
}  # fmt: skip


def judged(survey, model, parameter_uncertainty):
    """The coverage and the CRPS of one map, and its probabilities with what happened."""
    truth, thresholds = survey.truth, survey.thresholds
    mapped = model.predict(
        survey.targets,
        quantiles=LEVELS,
        exceeds=thresholds,
        parameter_uncertainty=parameter_uncertainty,
    )
    misses = truth[:, None] - mapped.filter(like="quantile").to_numpy()
    coverage = np.mean((misses[:, 0] >= 0) & (misses[:, -1] <= 0))
    crps = 2 * np.mean(misses * (LEVELS - (misses < 0)))
    chances = mapped.filter(like="exceeds").to_numpy()
    return coverage, crps, chances.ravel(), (truth[:, None] > thresholds).ravel()


def calibration(name, surveys=60):
    """The figures of one case. The first and the last level give the 95% interval.

    `probability error` is the largest difference, among five classes of the mapped probability,
    between its mean and the share of the targets that did exceed their threshold.
    """
    plain, uncertain = [], []
    with warnings.catch_warnings(action="ignore", category=ga.GeostatWarning):
        for seed in range(surveys):
            survey = CASES[name](np.random.default_rng([len(name), seed]))
            model = survey.samples.geostat.fit("v", **survey.fit)
            plain.append(judged(survey, model, False))
            uncertain.append(judged(survey, model, True))
    (plain_coverages, plain_crps, *_), (coverages, crps, chances, events) = (
        zip(*results, strict=True) for results in (plain, uncertain)
    )
    chances, events = np.concatenate(chances), np.concatenate(events)
    errors = pd.Series(chances - events).groupby((5 * chances).clip(max=4).astype(int)).mean()
    return {
        "plain coverage": np.mean(plain_coverages),
        "coverage": np.mean(coverages),
        "standard error": scipy.stats.sem(coverages),
        "CRPS ratio": scipy.stats.gmean(np.divide(crps, plain_crps)),
        "probability error": errors.abs().max(),
    }


def coefficient_coverage(rows, surveys=300):
    """How often the intervals of an intercept and two slopes hold the truth, plain and not."""
    covered = []
    with warnings.catch_warnings(action="ignore", category=ga.GeostatWarning):
        for seed in range(surveys):
            rng = np.random.default_rng([rows, seed])
            xy = rng.uniform(0, 1000, (rows, 2))
            z = latent(rng, xy) + rng.normal(0, rng.choice([0.02, 0.2]) ** 0.5, rows)
            model = points(xy, v=z, height=latent(rng, xy)).geostat.fit("v", trend="x + height")
            plain, intervals = model.coefficients, model.coefficient_intervals
            is_within = (intervals.lower <= 0) & (intervals.upper >= 0)
            covered.append([plain.estimate.abs() <= 1.96 * plain.std_error, is_within])
    return pd.DataFrame(np.mean(covered, axis=0), ["plain", "intervals"], plain.index)


if __name__ == "__main__":
    word = " ".join(sys.argv[1:])
    for name in (name for name in CASES if word in name):
        figures = ", ".join(f"{key} {value:.3f}" for key, value in calibration(name).items())
        print(f"{name}: {figures}", flush=True)
    for rows in (15, 30, 60) if word in "coefficients" else ():
        print(f"coefficients, {rows} rows", coefficient_coverage(rows).round(3), sep="\n")
