"""The search behind `auto=True`, which tries changes to the default model one at a time.

A change is kept only if it is clearly an improvement. For small data it must lower the AIC, without
making the leave-one-out scores much worse. The likelihood of large data is dominated by adjacent
rows, and says little about prediction across gaps. There the choice is made by the CRPS, or a
family's log score, in holes that are cut to resemble the gaps between the samples.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from geoaccessor.common import thresholds
from geoaccessor.common.errors import GeostatError, HeldWarning, counted, held_back
from geoaccessor.common.progress import bars, progress
from geoaccessor.common.typing import Array
from geoaccessor.data.samples import Samples
from geoaccessor.estimation.fit import fit
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.estimation.pure_nugget import constant_variables
from geoaccessor.estimation.starts import patches
from geoaccessor.plugin.component import at_starts
from geoaccessor.plugin.structure import Structure
from geoaccessor.problem.options import FitOptions
from geoaccessor.problem.prepare import pose
from geoaccessor.selection.candidates import candidates
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.points import extent
from geoaccessor.validation.cross_validation import cross_validate
from geoaccessor.validation.folds import InFolds, OneByOne, Plan
from geoaccessor.validation.nndm import among_the_samples, by_metric, holes_like
from geoaccessor.validation.scores import scores
from geoaccessor.validity.verdict import valid_parameters

# A change must lower the AIC by more than this, unless it makes the model simpler. A smaller margin
# would let changes through by chance.
_AIC_MARGIN = 4.0
# A change is rejected if it multiplies the cross-validated CRPS or RMSE by this much, even if its
# AIC is better. A log transform can have the higher likelihood, and yet give huge predictions.
_MOST_CRPS, _MOST_RMSE = 1.01, 1.1
# When models are scored in holes, a change must lower the score by more than this share.
_LEAST_GAIN = 0.005
# The number of folds of holes, each of which costs a kriging from all the rows, and the number of
# random targets whose distances to the samples the holes imitate.
_FOLDS, _TARGETS = 2, 20_000


@dataclass(frozen=True, eq=False)
class _Scored:
    """A fitted candidate, with its cross-validation scores and the warnings held back in its fit.

    `score` is the proper score, which is the CRPS or a family's log score. It and `rmse` have one
    entry for each variable.
    """

    specified: Structure
    options: FitOptions
    fitted: Fitted
    warnings: list[HeldWarning]
    score: Array
    rmse: Array

    @property
    def row(self) -> dict[str, Any]:
        """The figures for the table of candidates. The scores are those of the first variable."""
        column = self.fitted.observation.proper_score.column
        return {"aic": self.fitted.unit_free_aic, column: self.score[0], "rmse": self.rmse[0]}


def choose(samples: Samples, specified: Structure, options: FitOptions) -> Fitted:
    """Try each candidate change on the best model so far, and return the final best fit.

    Its report gains a table of the models that were tried, and a note that explains the choice. If
    the candidates were fitted to a subset of the rows, the winner is refitted to all of them.
    """
    trial = _Trial(samples, _rows_to_fit(samples, specified, options))
    best, chosen, reasons = trial(specified, options), "default", {}
    rows = {chosen: _describe(specified, options) | best.row | {"outcome": "the start"}}
    regional = _regional_range(best.fitted, samples)
    changes = list(candidates(samples, specified, options, best.fitted.observation, regional))
    if constant_variables(best.fitted.problem):
        changes = []
    for candidate in progress(changes, "Trying models"):
        rival = candidate.applied(best.specified, best.options)
        if (candidate.after and candidate.after not in reasons) or valid_parameters(
            rival[0]
        ).unprovable:
            continue
        try:
            scored = trial(rival[0], replace(rival[1], validity="proven"))
        except GeostatError as error:
            rows[candidate.name] = _describe(*rival) | {"outcome": f"failed: {error}"}
            continue
        wins, why = trial.verdict(scored, best)
        outcome = f"{'kept' if wins else 'dropped'}: {why}"
        rows[candidate.name] = _describe(*rival) | scored.row | {"outcome": outcome}
        if wins:
            best, chosen, reasons[candidate.name] = scored, candidate.name, why
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="change"))
    table = table.assign(aic=table["aic"] - table["aic"].min(), chosen=table.index == chosen)
    fitted = best.fitted
    if trial.rows is not None:
        # The refit starts from the winner's estimates, because another local optimum would not be
        # the model that was tested.
        fitted = fit(samples, best.specified, best.options, near=fitted.structure)
    for warning in best.warnings if trial.rows is None else ():
        warning.issue()
    notes = (_explanation(reasons, len(table)), *fitted.report.notes)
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
    always validated on all the samples, with the plan that was made for the first candidate, so
    that their scores are comparable.
    """

    def __init__(self, samples: Samples, rows: Array | None) -> None:
        self._samples, self.rows = samples, rows
        self._plan: Plan | None = None

    def __call__(self, specified: Structure, options: FitOptions) -> _Scored:
        samples = self._samples
        with bars(False), held_back() as warnings:
            fitted = on_all_rows = fit(
                samples if self.rows is None else samples[self.rows], specified, options
            )
        with bars(False), held_back():
            if self.rows is not None:
                on_all_rows = replace(fitted, problem=pose(samples, fitted.structure, options)[0])
            self._plan = self._plan or _plan_for(on_all_rows)
            all_scores = scores(cross_validate(on_all_rows, self._plan, quiet=True))
        columns = (fitted.observation.proper_score.column, "rmse")
        score, rmse = (all_scores.filter(regex=f"{name}$").to_numpy() for name in columns)
        return _Scored(specified, options, fitted, warnings, score, rmse)

    def verdict(self, new: _Scored, old: _Scored) -> tuple[bool, str]:
        """Return whether the new candidate beats the old one, and the figures that decided it."""
        observation = new.fitted.observation
        _, name, as_positive = observation.proper_score
        score = float(np.mean(as_positive(new.score) / as_positive(old.score)))
        rmse = float(np.mean(new.rmse / old.rmse))
        if isinstance(self._plan, InFolds):
            return score < 1 - _LEAST_GAIN and rmse < _MOST_RMSE, f"{name} in gaps {score - 1:+.1%}"
        scored = f"leave-one-out {name} {score - 1:+.1%} and RMSE {rmse - 1:+.1%}"
        if observation.why_incomparable(old.fitted.observation, self._samples.values):
            return score < 1 and rmse < _MOST_RMSE, scored
        change = new.fitted.unit_free_aic - old.fitted.unit_free_aic
        is_simpler = new.fitted.parameter_count < old.fitted.parameter_count
        is_likelier = change < (0.0 if is_simpler else -_AIC_MARGIN)
        return (
            is_likelier and score < _MOST_CRPS and rmse < _MOST_RMSE,
            f"AIC {change:+.1f}, {scored}",
        )


def _plan_for(fitted: Fitted) -> Plan:
    """Return leave-one-out for small data, and holes like the samples' gaps for large data."""
    if fitted.problem.largest_batch <= thresholds.EXACT_FIT_UP_TO:
        return OneByOne()
    targets, _ = among_the_samples(fitted, _TARGETS)
    if len(targets) < _TARGETS / 200:  # The samples enclose almost no area that can be mapped.
        return OneByOne()
    places, target_places = (
        by_metric(fitted, points) for points in (fitted.problem.points, targets)
    )
    # All models predict well next to a sample, so only the targets in gaps are imitated: those at
    # least the typical spacing from a sample, or the farthest fifth if that is more.
    tree = scipy.spatial.KDTree(places)
    gaps, spacing = tree.query(target_places)[0], np.median(tree.query(places[::50], [2])[0])
    target_places = target_places[gaps >= min(spacing, np.quantile(gaps, 0.8))]
    return holes_like(places, target_places, np.random.default_rng(0), _FOLDS)


def _regional_range(fitted: Fitted, samples: Samples) -> float | None:
    """Return the extent of large data, as a start for a long range, or None for small data."""
    if samples.largest_replicate <= thresholds.EXACT_FIT_UP_TO:
        return None
    return extent(fitted.structure.terms[0], fitted.problem.extent_sample) or None


def _rows_to_fit(samples: Samples, specified: Structure, options: FitOptions) -> Array | None:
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
    """Return the columns that identify a model in the table of candidates."""
    return {
        "transform": getattr(options.transform, "name", options.transform) or "none",
        "distance": repr(specified.distance),
        "covariance": repr(specified.covariance),
    }


def _explanation(reasons: dict[str, str], count: int) -> str:
    """Return the note that tells the user which changes were kept, and why."""
    kept = "; ".join(f"{name} ({why})" for name, why in reasons.items())
    outcome = (
        f"kept these changes to the default: {kept}"
        if kept
        else "found none plainly better than the default"
    )
    return f"auto=True tried {counted(count, 'model')} (see .candidates), and {outcome}."
