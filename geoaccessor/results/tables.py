"""The parameters, trend coefficients and effective sample size of a fit."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from geoaccessor.estimation.fitted import Fitted
from geoaccessor.estimation.uncertainty.ensemble import Ensemble
from geoaccessor.observation.predictive import Predictive


class Parameters(Mapping[str, Any]):
    """A read-only mapping that prints like a dict.

    A family's parameter has the prefix `family.` if a distance has a parameter of the same name,
    such as `power`. It can also be looked up without the prefix, unless that name is in use.
    """

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = dict(values)

    def __getitem__(self, name: str) -> Any:
        prefixed = f"family.{name}"
        is_short = name not in self._values and prefixed in self._values
        return self._values[prefixed if is_short else name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)


def parameter_values(fitted: Fitted) -> dict[str, Any]:
    """Return the parameters of the structure and of the observation model, by name.

    A distance's `power` is left out if it is fixed at 1.
    """
    values = {
        name: slot.value
        for name, slot in fitted.structure.parameters.items()
        if slot.path[-2:] != ("distance", "power")
        or slot.value != 1
        or name in fitted.specified.free
    }
    return values | fitted.observation.parameters


def coefficient_table(ensemble: Ensemble) -> pd.DataFrame:
    """Return the estimates of the trend coefficients, with their standard errors."""
    index, mixed = _coefficients(ensemble)
    return pd.DataFrame({"estimate": mixed.mean, "std_error": np.sqrt(mixed.variance)}, index)


def coefficient_intervals(ensemble: Ensemble) -> pd.DataFrame:
    """Return the ends of a 95% interval for each trend coefficient.

    A mixture of only a few Gaussian members has tails that are too light. Its quantiles are
    therefore read at more extreme levels: those at which a Gaussian has the 2.5% and 97.5%
    quantiles of Student's t with the residual degrees of freedom.
    """
    index, mixed = _coefficients(ensemble)
    dof: float = sum(len(b.replicates) * b.residual_dof() for b in ensemble.fitted.problem.batches)
    dof = max(dof, 3) if len(ensemble.members) > 1 else np.inf
    tail = float(scipy.special.ndtr(scipy.special.stdtrit(dof, 0.025)))
    with np.errstate(invalid="ignore"):
        return pd.DataFrame(
            {"lower": mixed.quantile(tail), "upper": mixed.quantile(1 - tail)}, index
        )


def _coefficients(ensemble: Ensemble) -> tuple[pd.Index, Predictive]:
    """Return the coefficients' names, and the mixture of their distributions under the members."""
    tables = [_gls_table(member) for member in ensemble.members]
    estimates, errors = np.stack([table.to_numpy().T for table in tables], axis=1)
    return tables[0].index, Predictive(estimates, np.square(errors))


def _gls_table(fitted: Fitted) -> pd.DataFrame:
    """Return the generalised least-squares coefficients, with their standard errors.

    The index has a level for the term, preceded by levels for the replicate and the variable if
    the model has them. A coefficient that a replicate's rows cannot estimate is NaN.
    """
    problem, samples = fitted.problem, fitted.problem.samples
    levels: dict[Any, Any] = {}
    if samples.replicate_labels is not None:
        levels[samples.selection.by] = samples.replicate_labels
    if problem.variables > 1:
        levels["variable"] = samples.names
    levels["term"] = problem.trend.terms if problem.trend else ()
    size = problem.variables * len(levels["term"])
    # `table[0]` holds the estimates and `table[1]` their standard errors.
    table = np.full((2, samples.replicate_count, size), np.nan)
    for batch in problem.batches if size else ():
        gls = fitted.gls(batch)
        cells = np.ix_(batch.replicates, batch.terms.kept)
        errors = np.linalg.norm(gls.standardised(np.eye(len(batch.terms.kept))), axis=1)
        table[0][cells] = (batch.offset + gls.correction).T
        table[1][cells] = np.outer(np.sqrt(fitted.scales(batch)), errors)
        table[:, batch.replicates[:, None], ~batch.terms.estimable(np.eye(size))] = np.nan
    if fitted.structure.intrinsic and problem.trend:
        # Without a sill the level of the field is not estimable, so its standard error is infinite.
        table[1][:, np.tile(np.array(problem.trend.terms) == "Intercept", problem.variables)] = (
            np.inf
        )
    index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
    columns = {"estimate": table[0].ravel(), "std_error": table[1].ravel()}
    return pd.DataFrame(columns, index if len(levels) > 1 else index.get_level_values(0))


def effective_samples(fitted: Fitted) -> float | None:
    """Return the effective sample size `σ² 1'V⁻¹1` of Griffith (2005).

    It is the number of independent rows that would estimate the mean equally well. With replicates
    it is that of the largest. The result is None for cokriging, for a variogram without a sill, and
    if any row is not a direct measurement of the field, such as a count or a censored value.
    """
    problem = fitted.problem
    if (
        problem.variables > 1
        or fitted.structure.intrinsic
        or not fitted.observation.exact_rows.all()
    ):
        return None
    batch = max(problem.batches, key=lambda batch: len(batch.points))
    of_mean = fitted.gls(replace(batch, design=np.ones((len(batch.points), 1))))
    return float(fitted.kernel.variances(batch.points).mean() * of_mean.triangle[0, 0] ** 2)
