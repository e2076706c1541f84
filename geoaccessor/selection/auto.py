"""The search behind `auto=True`, which tries changes to the default model one at a time.

`candidates` lists the changes, `plans` the cross-validations, and `judging` decides which to keep.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from geoaccessor.common import thresholds
from geoaccessor.common.errors import GeostatError, counted, held_back
from geoaccessor.common.progress import bars, progress
from geoaccessor.common.typing import Array
from geoaccessor.data.samples import Samples
from geoaccessor.estimation.fit import fit, on_samples
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.estimation.pure_nugget import constant_variables
from geoaccessor.estimation.starts import patches
from geoaccessor.plugin.component import assign, at_starts
from geoaccessor.plugin.structure import Structure
from geoaccessor.problem.options import FitOptions
from geoaccessor.problem.prepare import pose
from geoaccessor.selection.candidates import candidates
from geoaccessor.selection.judging import Scores, verdict
from geoaccessor.selection.plans import plans_for
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.targets.layout import Places
from geoaccessor.validation.folds import Plan
from geoaccessor.validity.verdict import valid_parameters

# A candidate's fit stops when less than this much log-likelihood is left to gain. That is small
# beside the gain of 2 or more that a change needs in order to be kept.
_NEGLIGIBLE_GAIN = 0.05


@dataclass(frozen=True, eq=False)
class _Tried:
    """A candidate with its scores."""

    specified: Structure
    options: FitOptions
    scores: Scores


def choose(
    samples: Samples, specified: Structure, options: FitOptions, targets: Places = None
) -> Fitted:
    """Try each candidate change on the best model so far, and return the final best fit.

    Its report gains a table of the models that were tried, and a note that explains the choice. The
    candidates are fitted roughly, and perhaps to a subset of the rows, so the winner is refitted.
    `targets` are those of the map, if they are known.
    """
    trial = _Trial(samples, rows_to_fit(samples, specified, options), targets)
    best = default = trial(specified, options)
    kept: list[str] = []
    rows = {"default": _describe(specified, options) | best.scores.row | {"outcome": "the start"}}
    start = default.scores.fitted
    changes = (
        []
        if constant_variables(start.problem)
        else [*candidates(samples, specified, options, start)]
    )
    for candidate in progress(changes, "Trying models"):
        rival = candidate.applied(best.specified, best.options)
        if (
            not candidate.is_worth_trying(best.scores.fitted, kept)
            or valid_parameters(rival[0]).unprovable
        ):
            continue
        try:
            tried = trial(rival[0], replace(rival[1], validity="proven"))
        except GeostatError as error:
            rows[candidate.name] = _describe(*rival) | {"outcome": f"failed: {error}"}
            continue
        wins, why = verdict(tried.scores, best.scores)
        outcome = f"{'kept' if wins else 'dropped'}: {why}"
        rows[candidate.name] = _describe(*rival) | tried.scores.row | {"outcome": outcome}
        if wins:
            best = tried
            kept.append(candidate.name)
    chosen = kept[-1] if kept else "default"
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="change"))
    table = table.assign(aic=table["aic"] - table["aic"].min(), chosen=table.index == chosen)
    # The refit starts from the winner's estimates, because another local optimum would not be the
    # model that was tested.
    fitted = fit(samples, best.specified, best.options, near=best.scores.fitted.structure)
    notes = (_explanation(len(table), kept, best.scores, default.scores), *fitted.report.notes)
    table = table.rename(columns={"aic": "delta_aic"})
    settings = fitted.settings
    return replace(
        fitted,
        report=replace(fitted.report, notes=notes, candidates=table),
        settings=replace(settings, parameter_uncertainty=settings.algebra.affords_extra_work),
    )


class _Trial:
    """A callable that fits a candidate and scores it by cross-validation.

    Candidates are fitted to the subset `rows`, or to all the samples if that is None. They are
    always validated on all the samples, with the plans that were made for the first candidate, so
    that their scores are comparable.
    """

    def __init__(self, samples: Samples, rows: Array | None, targets: Places) -> None:
        self._samples, self._rows, self._targets = samples, rows, targets
        self._plans: dict[str, Plan] = {}

    def __call__(self, specified: Structure, options: FitOptions) -> _Tried:
        samples = self._samples
        with bars(False), held_back():
            fitted = on_all_rows = fit(
                samples if self._rows is None else samples[self._rows],
                specified,
                replace(options, negligible_gain=max(options.negligible_gain, _NEGLIGIBLE_GAIN)),
            )
            if self._rows is not None:
                on_all_rows = on_samples(fitted, samples, options)
            self._plans = self._plans or plans_for(on_all_rows, self._targets)
            return _Tried(specified, options, Scores.of(fitted, on_all_rows, self._plans))


def rows_to_fit(samples: Samples, specified: Structure, options: FitOptions) -> Array | None:
    """Return the subset of rows to fit the candidates to, or None to use all the rows.

    The subset consists mostly of whole patches, which preserve the short distances.
    """
    if samples.largest_replicate < thresholds.CANDIDATES_ON_A_PART_FROM:
        return None
    with held_back():
        problem, structure = pose(samples, specified, options)
    kernel, order = Kernel(at_starts(structure), problem.extent_sample), problem.order
    one_in = round(2 * len(samples) / thresholds.CANDIDATES_ON_A_PART_FROM)
    rows = order[patches(problem.points[order], kernel, one_in)]
    # Every category needs a row in the subset, or the trend would have other terms than on all the
    # data. A column with few distinct values is taken to be categorical.
    for column in samples.sites.columns.values():
        codes = pd.factorize(column)[0]
        if codes.max() < len(rows) // 10:
            rows = np.union1d(rows, np.unique(codes, return_index=True)[1])
    return np.sort(rows)


def _describe(specified: Structure, options: FitOptions) -> dict[str, Any]:
    """Return the columns that identify a model in the table of candidates.

    They show its form, without any starts, bounds or priors.
    """
    specified = assign(specified, {slot.path: None for slot in specified.free.values()})
    return {
        "transform": getattr(options.transform, "name", options.transform) or "none",
        "distance": repr(specified.distance),
        "covariance": repr(specified.covariance),
    }


def _explanation(count: int, kept: list[str], best: Scores, default: Scores) -> str:
    """Return the note that tells the user which changes were kept, and what they gain together."""
    tried = f"auto=True tried {counted(count, 'model')}"
    table = "The table .candidates has each model's scores, and why it was kept or dropped."
    if not kept:
        return f"{tried}, and found none clearly better than the default. {table}"
    note = f"{tried}, and kept {counted(len(kept), 'change')} to the default: {', '.join(kept)}."
    if ratios := [*best.ratios_to(default).values()]:
        score, rmse = (
            f"{abs(ratio - 1):.0%} {'higher' if ratio > 1 else 'lower'}"
            for ratio in np.mean(ratios, axis=0)
        )
        label = best.fitted.observation.proper_score.label
        note += (
            f" On average over the cross-validations, the RMSE is {rmse} than the default's, and "
            f"the {label} is {score}."
        )
    return f"{note} {table}"
