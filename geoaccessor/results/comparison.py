"""The table that compares models by their likelihoods and cross-validation scores."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geoaccessor.common.arguments import require_flags
from geoaccessor.common.errors import (
    GeostatError,
    ScoreWarning,
    held_back,
    require_known,
    some,
    warn,
)
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.validation.baselines import NAMES, baseline_scores
from geoaccessor.validation.cross_validation import cross_validate, make_plan
from geoaccessor.validation.folds import Folds, Plan
from geoaccessor.validation.scores import scores


def comparison(
    fits: Mapping[str, Fitted], folds: Folds, baselines: bool, options: Mapping[str, Any]
) -> pd.DataFrame:
    """Return the table of `ga.compare`, with a row of likelihoods and scores for each model.

    Models with the same sites as the first share its cross-validation folds. With `baselines`,
    simple predictors are scored on the first model's data and folds, in further rows. The errors
    are of rates if all the models have the same exposures, and otherwise of the values themselves.
    """
    require_flags(baselines=baselines)
    require_known(options, ("like", "block_size", "seed"))
    if baselines and (clashing := set(fits) & set(NAMES)):
        raise GeostatError(f"The model {some(clashing)} has the name of a baseline. Rename it.")
    table, first = likelihood_table(fits), next(iter(fits.values()))
    shared_plan, tables = make_plan(first, folds, **options), []
    exposures = [fitted.observation.exposures for fitted in fits.values()]
    in_rates = all(np.array_equal(each, exposures[0]) for each in exposures)
    with held_back() as held_warnings:
        for fitted in fits.values():
            first_sites, sites = (fit.problem.samples.sites.coordinates for fit in (first, fitted))
            plan = (
                shared_plan
                if np.array_equal(first_sites, sites)
                else make_plan(fitted, folds, **options)
            )
            validated = cross_validate(fitted, plan)
            tables.append(validated if in_rates else _times_exposures(validated, fitted, plan))
    # Warnings from one place in the code differ only in their figures, so the first one is enough.
    for warning in {warning.origin: warning for warning in reversed(held_warnings)}.values():
        warning.issue()
    table = table.join(pd.DataFrame(map(scores, _on_the_same_rows(tables)), table.index))
    if not baselines:
        return table
    observed = first.observation.observed * (1.0 if in_rates else exposures[0])
    samples = replace(first.problem.samples, values=observed)
    return pd.concat([table, baseline_scores(samples, shared_plan)])[table.columns].rename_axis(
        "model"
    )


def _times_exposures(table: pd.DataFrame, fitted: Fitted, plan: Plan) -> pd.DataFrame:
    """Return a cross-validation table with any rates multiplied by their exposures."""
    exposures = fitted.observation.exposures[plan.tested(len(fitted.problem.samples)), 0]
    powers = {"observed": 1, "prediction": 1, "variance": 2}
    return table.assign(**{n: table[n] * exposures**p for n, p in powers.items() if n in table})


def _on_the_same_rows(tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Blank `observed` in all the cross-validation tables wherever one of them lacks it.

    A row that one model treats as censored has no prediction error under that model. Leaving it
    out for all the models keeps their errors comparable. If the tables have different rows, or one
    has no column `observed`, they are returned unchanged.
    """
    if not all("observed" in table and table.index.equals(tables[0].index) for table in tables):
        return tables
    observed_in_all = np.all([table["observed"].notna() for table in tables], axis=0)
    return [table.assign(observed=table["observed"].where(observed_in_all)) for table in tables]


def likelihood_table(fits: Mapping[str, Fitted]) -> pd.DataFrame:
    """Return `loglik`, `aic` and `delta_aic` for each model, indexed by its name.

    If the likelihoods are not comparable, the whole table is NaN. So are the rows of models whose
    order the error of Vecchia's approximation could change. Both cases warn. `delta_aic` comes from
    `Fitted.unit_free_aic`, so between transforms it can differ from the differences of `aic`.
    """
    table = pd.DataFrame(np.nan, pd.Index(list(fits), name="model"), ["loglik", "aic", "delta_aic"])
    (first, reference), *others = fits.items()
    for name, fitted in others:
        if why := _why_incomparable(reference, fitted):
            warn(
                f"The likelihoods of {first!r} and {name!r} do not compare, so none is shown: "
                f"{why}",
                ScoreWarning,
            )
            return table
    table["loglik"] = [fitted.loglik for fitted in fits.values()]
    table["aic"] = [fitted.aic for fitted in fits.values()]
    unit_free_aic = pd.Series([fitted.unit_free_aic for fitted in fits.values()], table.index)
    table["delta_aic"] = unit_free_aic - unit_free_aic.min()
    if undecided := _too_close_to_rank(unit_free_aic, fits):
        table.loc[undecided] = np.nan
        warn(
            f"The likelihoods of {some(undecided)} are not shown: they differ by less than the "
            "error of their nearest-neighbour approximation. Use the scores, or refit with more "
            "neighbors or neighbors='all'.",
            ScoreWarning,
        )
    return table


def _too_close_to_rank(aic: pd.Series, fits: Mapping[str, Fitted]) -> list[str]:
    """Return the names of the models whose order by AIC might change under exact algebra."""
    # The approximate log-likelihood lies under the exact one by a gap whose mean is `vecchia_kl`
    # and whose variance is twice that. `noise` is two standard deviations of the gap. The estimate
    # of the mean can be as little as half of the true value, so it is doubled. `best` and `worst`
    # bracket the AIC that exact algebra would give.
    vecchia_kl = np.array([fitted.vecchia_kl for fitted in fits.values()])
    noise = 2 * np.sqrt(2 * vecchia_kl)
    best, worst = aic.to_numpy() - 2 * (2 * vecchia_kl + noise), aic.to_numpy() + 2 * noise
    overlap = (best[:, None] < worst) & (best < worst[:, None])
    # An overlap counts only if one of the two log-likelihoods could be off by more than 1.
    doubtful = 2 * vecchia_kl + noise > 1
    overlap &= doubtful[:, None] | doubtful
    np.fill_diagonal(overlap, False)
    return list(aic.index[overlap.any(axis=1)])


def _why_incomparable(a: Fitted, b: Fitted) -> str | None:
    """Return the reason why two likelihoods cannot be compared, or None if they can."""
    (values, design), (other_values, other_design) = _likelihood_data(a), _likelihood_data(b)
    if not np.array_equal(values, other_values, equal_nan=True):
        return "they were fitted to different rows or values, so their scores differ in kind too."
    if why := a.observation.why_incomparable(b.observation, values):
        return why
    if a.settings.restricted != b.settings.restricted:
        return "one is restricted and the other is not. Fit all with one method."
    same_trend = design.shape == other_design.shape and np.allclose(design, other_design, 1e-9, 0)
    same_count = (
        len({sum(batch.offset.size for batch in f.problem.likelihood_batches) for f in (a, b)}) == 1
    )
    if a.settings.restricted and not (same_trend and same_count):
        return "they are restricted and have different trends. Use the scores, or refit by ML."
    return None


def _likelihood_data(fitted: Fitted) -> tuple[Any, Any]:
    """Return the values that enter the likelihood, and their trend matrix.

    The rows and the trend's columns are sorted, so that two fits can be compared whatever the order
    in which their rows and terms were given.
    """
    problem = fitted.problem
    rows = np.unique(
        np.concatenate([batch.rows.ravel() for batch in fitted.problem.likelihood_batches])
    )
    values, design = problem.samples.values[rows], problem.design[rows]
    design = design[:, np.argsort(design.sum(axis=0))]
    order = np.lexsort([*design.T, *values.T])
    return values[order], design[order]
