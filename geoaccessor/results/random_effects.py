"""The estimates of random effects, which are their best linear unbiased predictors.

Let the effects have the variance `s` and the design matrix `Z`. Let the values `y` have the
covariance matrix `V` and the trend matrix `X`, and let `P = V⁻¹ - V⁻¹X (X'V⁻¹X)⁻¹ X'V⁻¹`. The
estimates are `s Z'P y`, and their errors have the covariance matrix `s I - s² Z'P Z`.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from geoaccessor.common.errors import GeostatError
from geoaccessor.common.threads import slices
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.plugin.hooks import hooks
from geoaccessor.plugin.structure import Term

# The effects are estimated this many at a time, which bounds the memory that they take.
_EFFECTS_AT_ONCE = 200


def random_effects(fitted: Fitted) -> pd.DataFrame:
    """Return each effect's `estimate` and `std_error`.

    The index has the replicate, if there are any, then the term, and then the effect's name.
    """
    problem, samples = fitted.problem, fitted.problem.samples
    products = list(_products(fitted))
    if products and (problem.variables > 1 or samples.supports is not None):
        raise GeostatError("random_effects are given for one variable that is measured at points.")
    rows: list[tuple[Any, ...]] = []
    for batch in problem.batches if products else ():
        factor, spreads = fitted.factor(batch), np.sqrt(fitted.scales(batch))
        trend = np.linalg.qr(factor.whiten(batch.design))[0] if batch.design.size else None

        def white(columns: Any, factor: Any = factor, trend: Any = trend) -> Any:
            columns = factor.whiten(columns)
            return columns if trend is None else columns - trend @ (trend.T @ columns)

        residuals = white(batch.values)
        for term, variance, names, design in products:
            for part in slices(len(names), _EFFECTS_AT_ONCE):
                covariances = white(variance * design[batch.rows[:, 0]][:, part].toarray())
                errors = np.sqrt((variance - np.square(covariances).sum(axis=0)).clip(0.0))
                for replicate, column, spread in zip(
                    batch.replicates, residuals.T, spreads, strict=True
                ):
                    results = zip(names[part], column @ covariances, spread * errors, strict=True)
                    rows += [(replicate, term, *result) for result in results]
    table = pd.DataFrame(rows, columns=["replicate", "term", "effect", "estimate", "std_error"])
    table = table.sort_values("replicate", kind="stable").set_index(["term", "effect"])
    codes = table.pop("replicate").to_numpy(int)
    if samples.replicate_labels is None:
        return table.astype(float)
    labels = samples.replicate_labels[codes].rename(samples.selection.by)
    return table.set_index(labels, append=True).reorder_levels([2, 0, 1]).astype(float)


def _products(fitted: Fitted) -> Iterator[tuple[str, float, Sequence[Hashable], Any]]:
    """Yield the label, variance, names and design matrix of each product of random effects."""
    sites, labels = fitted.problem.samples.sites, set[str]()
    for product in fitted.structure.products:
        factors = [hooks(term.covariance).effects_design(sites) for term in product]
        if any(factor is None for factor in factors):
            continue
        names, design = [], scipy.sparse.csr_array(np.ones((len(sites), 1)))
        for of_factor, matrix in filter(None, factors):
            names.append(of_factor)
            design = _row_wise_kronecker(design, scipy.sparse.csr_array(matrix))
        label = " * ".join(map(_label, product))
        label = label if label not in labels else f"{label} ({len(labels)})"
        labels.add(label)
        joined = [", ".join(map(str, parts)) for parts in itertools.product(*names)]
        yield label, math.prod(term.size for term in product), joined, design


def _label(term: Term) -> str:
    """Return the column of labels that a term reads, or else the name of its covariance."""
    columns = hooks(term.distance).label_columns()
    return ", ".join(map(str, columns)) or term.covariance.name


def _row_wise_kronecker(a: Any, b: Any) -> Any:
    """Return the row-wise Kronecker product of two sparse matrices."""
    kron = scipy.sparse.kron
    spread_a, spread_b = kron(a, np.ones((1, b.shape[1]))), kron(np.ones((1, a.shape[1])), b)
    return scipy.sparse.csr_array(spread_a.multiply(spread_b))
