"""Measures pooled kriging against exact kriging, and how much each of its constants matters.

    python -m tests.benchmarks.calibrate_pools [constant ...]

The report has three parts: `accuracy` at the current constants, the method's `estimate` of its
excess error against the true one, and the effect of halving and doubling each constant. Name parts
or constants to run only those. The script changes no file. docs/pooled-kriging.md explains the
measures.
"""

import argparse
import sys
import time
from contextlib import ExitStack, contextmanager
from functools import cache, cached_property
from typing import NamedTuple
from unittest import mock

import numba
import numpy as np
import pandas as pd
import scipy

import geoaccessor as ga
from geoaccessor.data.sites import Sites
from geoaccessor.solvers.neighbors import _compiled_pools, overlapping_tiles, pooled, pools, trend
from geoaccessor.solvers.points import Points
from tests import designs
from tests.support import points

TARGETS = 200
# With this many fields, the excess error at a single target is known to about 18%.
FIELDS = 64
# The trends are the first columns of `trend_terms`: a constant, a plane, and that with a covariate.
TREND_WIDTHS = (1, 3, 4)
TERMS = max(TREND_WIDTHS)

# Each model has a sill of 1. The values are the covariance, its other parameters and the nugget.
MODELS = {
    "exponential, no nugget": ("exponential", {"range": 20}, 0.0),
    "exponential, nugget 0.5": ("exponential", {"range": 20}, 0.5),
    "matern 2.5, nugget 0.01": ("matern", {"range": 8, "smoothness": 2.5}, 0.01),
    "matern 1.5, nugget 4": ("matern", {"range": 12, "smoothness": 1.5}, 4.0),
    "spherical, nugget 0.1": ("spherical", {"range": 30}, 0.1),
}
# The constants are varied on these few cases, in which pooling loses much or has much to do.
FEW_CASES = [
    ("uniform", "spherical, nugget 0.1"),
    ("clustered", "exponential, no nugget"),
    ("partly_repeated", "matern 1.5, nugget 4"),
    ("holed", "matern 2.5, nugget 0.01"),
]
# The current constants are measured with each model on three designs.
ALL_CASES = [
    *FEW_CASES,
    ("uniform", "exponential, no nugget"),
    ("uniform", "matern 1.5, nugget 4"),
    ("clustered", "matern 2.5, nugget 0.01"),
    ("clustered", "spherical, nugget 0.1"),
    ("partly_repeated", "exponential, nugget 0.5"),
    ("straight_lines", "exponential, nugget 0.5"),
    ("straight_lines", "matern 2.5, nugget 0.01"),
    ("boreholes", "exponential, nugget 0.5"),
    ("boreholes", "matern 1.5, nugget 4"),
    ("holed", "exponential, no nugget"),
    ("holed", "spherical, nugget 0.1"),
]

# Each constant is measured on the step of the method that it affects.
CONSTANTS = {
    name: (module, step)
    for module, step, names in [
        (pools, "map", "_ROWS_SAMPLED_PER_POOL _TIGHT_BELOW"),
        (pools, "map", "_EXCESS_SHARE_OF_MEANS _FULL_SHARE_AT_VARIATION"),
        (pools, "map", "_EXCESS_SHARE_OF_CENTRES _FULL_SHARE_AT_ROWS"),
        (overlapping_tiles, "map", "_TILE_OVERLAP"),
        (_compiled_pools, "map", "TILE_MARGIN _SMALL_POOL_ROWS _SMALL_POOL_RADIUS"),
        (pooled, "map", "_FIRST_SIZE _LARGEST_SIZE _ALL_ROWS_FROM_SHARE _TILE_SHARE"),
        (pooled, "map", "_EXCESS_TOLERANCE _EXCESS_PER_VARIANCE_CHANGE"),
        (pooled, "leave_one_out", "_LEFT_OUT_SHARE"),
        (trend, "trend", "_EVEN_ENTRIES _VECCHIA_NEIGHBORS _ROWS_PER_GROUP _GROUP_SYSTEM_SIZE"),
        (trend, "trend", "_ALL_GROUPS_ABOVE _GROUPS_PER_TERM"),
    ]
    for name in names.split()
}
SKIPPED = {
    "_MAX_TOLERANCE_FACTOR": "it acts above 15,000 rows; see _EXCESS_TOLERANCE times 4",
    "_MAX_ENTRIES_FOR_A_MEAN": "even half of it exceeds the rows of these designs",
    "_MAX_ENTRIES_FOR_SLOPES": "even half of it exceeds the rows of these designs",
    "_MAX_ROWS_PER_PART": "it affects only the covariances between errors, and not the map",
    "_TARGETS_AT_ONCE": "it affects only the speed",
    "_TILES_PER_TASK": "it affects only the speed",
}


class Kriged(NamedTuple):
    """Predictions with one column for each column of data, and the variances of the signal."""

    predictions: np.ndarray
    variances: np.ndarray


def trend_terms(sites):
    x, y = sites[:, 0], sites[:, 1]
    return np.column_stack([np.ones(len(sites)), x, y, np.sin(x / 7) + np.sin(y)])


class Case:
    """Fields drawn from one model on one design, with the results of exact kriging.

    The methods `map`, `trend`, `map_and_trend` and `leave_one_out` each run a step of pooled
    kriging, and return pairs of an approximate and an exact result.
    """

    def __init__(self, design, model):
        rng = np.random.default_rng(0)
        sites = getattr(designs, design)(rng)
        places = rng.uniform(sites.min(axis=0), sites.max(axis=0), (TARGETS, sites.shape[1]))
        name, parameters, self.nugget = MODELS[model]
        fitted = (
            points(sites, z=rng.normal(size=len(sites)))
            .geostat.fit(
                "z",
                covariance=ga.covariance(name, sill=1, **parameters),
                nugget=self.nugget,
                use_z=sites.shape[1] == 3,
            )
            ._fitted
        )
        self.kernel, self.points = fitted.kernel, fitted.problem.batches[0].points
        self.targets = Points.locate(self.kernel.structure, Sites(coordinates=places))
        self.target_terms = trend_terms(places)

        lower = self._cholesky()
        fields = lower @ rng.standard_normal((len(sites), FIELDS))
        self.columns = np.hstack([trend_terms(self.points.table), fields])
        self.white = scipy.linalg.solve_triangular(lower, self.columns, lower=True)
        cross = self.kernel.matrix(self.points, self.targets)
        cross = scipy.linalg.solve_triangular(lower, cross, lower=True)
        self.exact = Kriged(cross.T @ self.white, 1 - np.square(cross).sum(axis=0))

    def system(self):
        return pooled.PooledNeighborhood(self.points, self.kernel)

    def map(self):
        """Krige from pools with a known mean."""
        system = self.system()
        kriged = Kriged(*system.apply(self.targets, system.prepare(self.columns)))
        return [(fields_of(kriged), fields_of(self.exact))]

    def trend(self):
        """Estimate each trend from pools, but krige the residuals exactly."""
        return self._with_trends(self.system(), self.exact)

    def map_and_trend(self):
        """Estimate each trend from pools and krige the residuals from pools, as `predict` does."""
        system = self.system()
        kriged = Kriged(*system.apply(self.targets, system.prepare(self.columns)))
        return self._with_trends(system, kriged)

    def leave_one_out(self):
        """Predict each row from pools of the others, with a known mean."""
        solved, precisions = self.system().leave_out(self.columns[:, TERMS:])
        return [(self._left_out(solved, precisions[:, 0]), self.exact_left_out)]

    @cached_property
    def exact_left_out(self):
        inverse = scipy.linalg.lapack.dtrtri(self._cholesky(), lower=True)[0]
        return self._left_out(inverse.T @ self.white[:, TERMS:], np.square(inverse).sum(axis=0))

    def _cholesky(self):
        return scipy.linalg.cholesky(self.kernel.matrix(self.points, self.points), lower=True)

    def _left_out(self, solved, precisions):
        predictions = self.columns[:, TERMS:] - solved / precisions[:, None]
        return Kriged(predictions, 1 / precisions - self.nugget)

    def _with_trends(self, system, simple):
        pairs = []
        for width in TREND_WIDTHS:
            white = trend.PooledWhitener(system.pools, self.columns[:, :width]).whiten(self.columns)
            approximate = self._universal(simple, white, width)
            pairs.append((approximate, self._universal(self.exact, self.white, width)))
        return pairs

    def _universal(self, simple, white, width):
        """Turn simple into universal kriging, with the trend fitted to the whitened columns."""
        normal = np.linalg.inv(white[:, :width].T @ white[:, :width])
        coefficients = normal @ white[:, :width].T @ white[:, TERMS:]
        lack = self.target_terms[:, :width] - simple.predictions[:, :width]
        return Kriged(
            simple.predictions[:, TERMS:] + lack @ coefficients,
            simple.variances + (lack @ normal * lack).sum(axis=1),
        )


case_of = cache(Case)


def fields_of(kriged):
    """Drop the columns that hold the kriged trend terms."""
    return Kriged(kriged.predictions[:, TERMS:], kriged.variances)


def measure(case, step):
    """Run one step of a case, and return its errors in percent, its work and its time.

    The work is the number of floating-point operations in the factorisations of pools, in billions.
    """
    sizes, factorise = [], pools.Pools.system

    def counted(self, selected, targets=None):
        sizes.append(len(selected.entry))
        return factorise(self, selected, targets)

    start = time.perf_counter()
    with mock.patch.object(pools.Pools, "system", counted):
        pairs = getattr(case, step)()
    seconds = time.perf_counter() - start
    excess = [designs.excess_error(ours.predictions, *exact) for ours, exact in pairs]
    ratios = [ours.variances / exact.variances for ours, exact in pairs]
    return {
        "excess %": 100 * max(excess),
        "worst s.e. %": 100 * np.abs(np.sqrt(ratios) - 1).max(),
        "work": np.power(sizes, 3.0).sum() / 3e9,
        "seconds": seconds,
    }


def warm_up(step):
    """Compile what a step needs and compute its exact results, so that no time includes that."""
    # Without a nugget the trend takes Vecchia's approximation, which has more code to compile.
    getattr(case_of(*FEW_CASES[1 if "trend" in step else 0]), step)()
    if step == "leave_one_out":
        for key in FEW_CASES:
            _ = case_of(*key).exact_left_out


@contextmanager
def changed(name, value):
    """Give a constant another value for a while.

    numba freezes the constants into its machine code, and its cache on disk does not notice a
    patch. So each compiled function that reads the constant, or that calls such a function, is
    replaced by a copy that is compiled afresh and never cached.
    """
    module, stale = CONSTANTS[name][0], [name]
    with ExitStack() as patches:
        patches.enter_context(mock.patch.object(module, name, value))
        for changed_name in stale:
            for key, function in list(vars(module).items()):
                source = getattr(function, "py_func", None)
                if source and key not in stale and changed_name in source.__code__.co_names:
                    fresh = numba.jit(**function.targetoptions)(source)
                    patches.enter_context(mock.patch.object(module, key, fresh))
                    stale.append(key)
        if len(stale) > 1:
            warm_up("map")
        yield


def show(title, table):
    print(f"\n{title}\n{table.to_string(float_format='{:.3f}'.format)}")


def report_accuracy():
    for step, cases in [("map_and_trend", sorted(ALL_CASES)), ("leave_one_out", FEW_CASES)]:
        warm_up(step)
        table = pd.DataFrame({key: measure(case_of(*key), step) for key in cases}).T
        show(f"Accuracy of {step}", table)


def estimates_of(case):
    """Return the estimated and the true excess error of each target, at the first two sizes.

    Both are shares of the target's variance. `source` says which part of the estimate decides it:
    the pools that enter as means, those that enter as single rows, or the change in the variance.
    """
    system, everyone = case.system(), np.arange(TARGETS)
    values = system.prepare(case.columns[:, TERMS:])
    with changed("_EXCESS_SHARE_OF_CENTRES", 0.0):
        means_only = case.system()
    previous, tables = np.inf, []
    for size in system._system_sizes[:2]:
        results, variances, from_pools = system._krige(case.targets, values, size, everyone)
        from_means = means_only._krige(case.targets, values[..., :0], size, everyone).excess_mse
        from_change = pooled._EXCESS_PER_VARIANCE_CHANGE * np.abs(previous - variances)
        differences = results[:, :-1] - fields_of(case.exact).predictions
        source = np.where(from_means > from_pools / 2, "means", "centres")
        table = {
            "source": np.where(from_change < from_pools, "change", source),
            "estimate": np.minimum(from_pools, from_change) / variances,
            "true": np.square(differences).mean(axis=1) / variances,
        }
        tables.append(pd.DataFrame(table))
        previous = variances
    return pd.concat(tables)


def report_estimate():
    table = pd.concat(
        estimates_of(case_of(design, model)).assign(model=model) for design, model in ALL_CASES
    )
    low, high = pooled._EXCESS_TOLERANCE

    def summary(rows):
        ratios = (rows.true / rows.estimate)[np.maximum(rows.true, rows.estimate) > low]
        accepted = rows.true[rows.estimate <= low]
        return {
            "compared": len(ratios),
            "median ratio": ratios.median(),
            "90% ratio": ratios.quantile(0.9),
            "too low %": 100 * (ratios > 1).mean(),
            "accepted": len(accepted),
            "wrongly %": 100 * (accepted > high).mean(),
            "worst accepted %": 100 * accepted.max(),
        }

    print(
        f"\nThe ratio is the true excess error over the estimate, where either exceeds {low:.1%}."
        f"\nA target is accepted if its estimate is at most {low:.1%}, and wrongly so if its true "
        f"excess error exceeds {high:.1%}."
    )
    for column in ("source", "model"):
        groups = {key: summary(rows) for key, rows in table.groupby(column)}
        show(f"The estimate by {column}", pd.DataFrame(groups | {"all": summary(table)}).T)


def over_few_cases(step):
    """Return the mean and worst errors of a step on the few cases, and the total work and time."""
    table = pd.DataFrame(measure(case_of(*key), step) for key in FEW_CASES)
    return {
        "mean excess %": table["excess %"].mean(),
        "worst excess %": table["excess %"].max(),
        "worst s.e. %": table["worst s.e. %"].max(),
        "work": table["work"].sum(),
        "seconds": table["seconds"].sum(),
    }


@cache
def unchanged(step):
    warm_up(step)
    return over_few_cases(step)


def report_constant(name):
    if name in SKIPPED:
        print(f"\n{name} is skipped: {SKIPPED[name]}.")
        return
    module, step = CONSTANTS[name]
    current = getattr(module, name)
    rows = {f"{current} (current)": unchanged(step)}
    for factor in (0.5, 2, 4) if name == "_EXCESS_TOLERANCE" else (0.5, 2):
        if isinstance(current, tuple):
            value = tuple(factor * part for part in current)
        else:
            value = type(current)(factor * current)
        with changed(name, value):
            rows[str(value)] = over_few_cases(step)
    show(f"{name}, measured on {step}", pd.DataFrame(rows).T)


def main():
    parts = {"accuracy": report_accuracy, "estimate": report_estimate}
    names = [*parts, *CONSTANTS, *SKIPPED]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("constant", nargs="*", help=f"any of {', '.join(names)}; by default all")
    chosen = parser.parse_args().constant or names
    if unknown := [name for name in chosen if name not in names]:
        parser.error(f"there is no constant {', '.join(unknown)}")
    sys.stdout.reconfigure(line_buffering=True)
    for name in chosen:
        if name in parts:
            parts[name]()
        else:
            report_constant(name)


if __name__ == "__main__":
    main()
