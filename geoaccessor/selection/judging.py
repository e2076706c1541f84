"""Scoring a fitted candidate, and deciding whether it beats the best one so far."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from geoaccessor.common.typing import Array
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.validation.cross_validation import predictions, tabulated
from geoaccessor.validation.folds import Plan
from geoaccessor.validation.scores import scores

# To be kept, a change must improve the scores by at least this share.
_LEAST_GAIN = 0.005
# It must also improve them by this figure divided by the number of values. With few values, smaller
# gains arise by chance.
_LEAST_TOTAL_GAIN = 2.0
# A change is dropped if it makes any score worse by this share.
_MOST_LOSS = 0.05
# This share applies instead to a change that reduces the bias of the probabilities.
_MOST_LOSS_FOR_CALIBRATION = 0.1
# A `probability_bias` up to this size is ignored.
_TOLERATED_BIAS = 0.03
# The number of quantiles of the values at which that bias is measured.
_THRESHOLDS = 25


@dataclass(frozen=True, eq=False)
class Scores:
    """The cross-validation scores of a candidate.

    Attributes
    ----------
    fitted
        The fit, which may be to a subset of the rows.
    by_plan
        For each cross-validation, the proper score and the RMSE, as `(2, variables)`. The proper
        score is the CRPS, or a family's log score.
    probability_bias
        The largest difference, over many thresholds, between the mean predicted probability of
        exceeding a threshold and the share of the values that do exceed it. It comes from the first
        cross-validation, and is 0 unless many values are tied.
    """

    fitted: Fitted
    by_plan: Mapping[str, Array]
    probability_bias: float

    @classmethod
    def of(cls, fitted: Fitted, on_all_rows: Fitted, plans: Mapping[str, Plan]) -> Self:
        by_plan: dict[str, Array] = {}
        size, bias = len(on_all_rows.problem.samples), 0.0
        columns = (fitted.observation.proper_score.column, "rmse")
        for name, plan in plans.items():
            gaussians, tested = predictions(on_all_rows, plan), plan.tested(size)
            tested &= ~np.isnan(gaussians[0]).all(axis=1)
            if tested.any():
                if not by_plan:  # The bias is measured in the first cross-validation alone.
                    bias = _probability_bias(on_all_rows, tested, gaussians)
                table = scores(tabulated(on_all_rows, tested, *gaussians))
                by_plan[name] = np.array([table.filter(regex=f"{c}$") for c in columns])
        return cls(fitted, by_plan, bias)

    def ratios_to(self, old: "Scores") -> dict[str, Array]:
        """Return the proper score and the RMSE as multiples of `old`'s, for each shared plan."""
        as_positive, ratios = self.fitted.observation.proper_score.as_positive, {}
        for where in (where for where in old.by_plan if where in self.by_plan):
            (score, rmse), (old_score, old_rmse) = self.by_plan[where], old.by_plan[where]
            by_variable = as_positive(score) / as_positive(old_score), rmse / old_rmse
            ratios[where] = np.mean(by_variable, axis=1)
        return ratios

    @property
    def row(self) -> dict[str, float]:
        """The figures for the table of candidates: those of the first variable and plan."""
        score, rmse = next(iter(self.by_plan.values()), np.full((2, 1), np.nan))[:, 0]
        column = self.fitted.observation.proper_score.column
        return {"aic": self.fitted.unit_free_aic, column: score, "rmse": rmse}


def verdict(new: Scores, old: Scores) -> tuple[bool, str]:
    """Return whether the new candidate beats the old one, and the figures that decided it.

    The loss in each score is the logarithm of the ratio of the new score to the old, and these
    losses are averaged. On small data whose likelihoods can be compared, the AIC gets a third of
    the weight. Its change is divided by twice the number of values `n`, which puts it on the same
    scale. The parameters were estimated from the tested rows too, so each added parameter makes the
    scores look better by about `1 / n`, and that is added back to the loss.

    If the two candidates differ clearly in their `probability_bias`, that decides instead.
    """
    observation, values = new.fitted.observation, new.fitted.problem.samples.values
    name = observation.proper_score.label
    losses, figures = [], []
    for where, ratios in new.ratios_to(old).items():
        figures.append(f"{name} {ratios[0] - 1:+.1%} and RMSE {ratios[1] - 1:+.1%} ({where})")
        losses += list(np.log(ratios))
    loss, worst, count = np.mean(losses or 0.0), max(losses, default=0.0), np.isfinite(values).sum()
    if "leave-one-out" in old.by_plan and not observation.why_incomparable(
        old.fitted.observation, values
    ):
        change = new.fitted.unit_free_aic - old.fitted.unit_free_aic
        added = new.fitted.parameter_count - old.fitted.parameter_count
        loss = (2 * (loss + added / count) + change / (2 * count)) / 3
        figures.insert(0, f"AIC {change:+.1f}")
    wins = loss < -max(_LEAST_TOTAL_GAIN / count, _LEAST_GAIN) and worst < _MOST_LOSS
    new_bias, old_bias = (max(each.probability_bias, _TOLERATED_BIAS) for each in (new, old))
    if abs(new_bias - old_bias) > _TOLERATED_BIAS / 3:
        biases = f"{new.probability_bias:.2f} instead of {old.probability_bias:.2f}"
        figures.append(f"bias of probabilities {biases}")
        wins = new_bias < old_bias and worst < _MOST_LOSS_FOR_CALIBRATION
    return bool(wins), "; ".join(figures)


def _probability_bias(fitted: Fitted, tested: Array, gaussians: Array) -> float:
    """Return the `probability_bias` of `Scores`, from the predictions of the tested rows."""
    observation = fitted.observation
    has_many_ties = "normal_score" in observation.transforms_to_try(fitted.problem.samples.values)
    if not has_many_ties:
        return 0.0
    values = fitted.problem.samples.values[tested, 0]
    predictive = observation.predictive(*gaussians[:, None, tested, 0])
    levels = np.unique(np.quantile(values, np.linspace(0, 1, _THRESHOLDS), method="lower"))
    # Rounded or tied values leave gaps between them. The bias can be largest at either end of a
    # gap, so a threshold is also put just below each level.
    thresholds = [*levels, *np.nextafter(levels[1:], -np.inf)]
    return float(max(abs(np.mean(predictive.survival(t) - (values > t))) for t in thresholds))
