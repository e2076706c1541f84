"""Diagnostic plots of a fitted model: cross-validation, the profile likelihood and effects."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy

from geoaccessor.common.errors import DataError, require_choice
from geoaccessor.data.columns import find_column
from geoaccessor.estimation.report import Z95
from geoaccessor.model import Model
from geoaccessor.plot._style import COLOURS, axes, axis_label, pick
from geoaccessor.results import effects
from geoaccessor.results.summary import parameter_unit


def cross_validation(
    table: pd.DataFrame | Model,
    kind: Literal["observed", "quantiles", "residuals"] = "observed",
    *,
    value: Hashable = None,
    ax: Any = None,
) -> Any:
    """Draw a diagnostic plot of cross-validation results.

    Parameters
    ----------
    table
        The result of `Model.cross_validate`, or a model, whose leave-one-out results are then
        computed.
    kind
        `"observed"` plots the observations against the predictions. `"quantiles"` plots the sorted
        z-scores against the quantiles of a standard normal, which they follow if the model is
        right. `"residuals"` plots the z-scores against the predictions; a funnel shape there
        suggests that the values need a transform.
    value
        In cokriging, the variable to draw. By default it is the first.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require_choice("kind", kind, ("observed", "quantiles", "residuals"))
    if isinstance(table, Model):
        pick(value, table._fitted.problem.samples.names)  # This refuses an unknown name.
    table = table if isinstance(table, pd.DataFrame) else table.cross_validate()
    names = [str(n).removesuffix("_zscore") for n in table.columns if str(n).endswith("_zscore")]
    prefix = f"{names[pick(value, names)]}_" if names else ""
    columns = [
        find_column(table, prefix + n, "the table") for n in ("observed", "prediction", "zscore")
    ]
    # A censored row has a z-score but no observed value, and a family may give no z-scores.
    needed = columns[:2] if kind == "observed" else columns[1:]
    complete = pd.concat(needed, axis=1).notna().all(axis=1).to_numpy()
    if not complete.any():
        raise DataError(f"The table has no complete rows for kind={kind!r}. Choose another kind.")
    observed, predicted, zscores = (column.to_numpy(float)[complete] for column in columns)
    ax = axes(ax)
    dot_style = {
        "s": 12,
        "color": COLOURS[0],
        "linewidths": 0,
        "alpha": np.clip(500 / len(zscores), 0.1, 0.8),
    }
    line_style = {"color": "0.3", "linewidth": 0.8}
    if kind == "residuals":
        ax.scatter(predicted, zscores, **dot_style)
        for level in (-Z95, 0.0, Z95):
            ax.axhline(level, linestyle="--" if level else "-", **line_style)
        ax.set(xlabel="prediction", ylabel="z-score")
        ax.set_title(f"{np.mean(np.abs(zscores) <= Z95):.1%} within the 95% interval")
        return ax
    x, y, labels = predicted, observed, ("prediction", "observed")
    title = f"RMSE {np.sqrt(np.mean(np.square(observed - predicted))):.3g}"
    if kind == "quantiles":
        x, y = scipy.special.ndtri((np.arange(len(zscores)) + 0.5) / len(zscores)), np.sort(zscores)
        labels = ("standard normal quantile", "z-score")
        title = f"mean squared z-score {np.mean(np.square(zscores)):.2f}"
    ax.scatter(x, y, **dot_style)
    ends = [min(x.min(), y.min()), max(x.max(), y.max())]
    ax.plot(ends, ends, **line_style)
    ax.set(xlabel=labels[0], ylabel=labels[1], aspect="equal", title=title)
    return ax


def profile(
    model: Model, parameter: str, values: Sequence[float] | None = None, *, ax: Any = None
) -> Any:
    """Draw the profile log-likelihood of one parameter, as `Model.profile` computes it.

    A dot marks the model's own value. The values at which the curve lies above the dashed line
    form a 95% confidence interval.

    Parameters
    ----------
    model
        A fitted model.
    parameter
        The name of the parameter, such as `"range"`.
    values
        The values at which to hold the parameter while the others are refitted. By default they
        span a wide interval around the estimate.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    curve, slot = model.profile(parameter, values), model._fitted.structure.parameters[parameter]
    ax, scale = axes(ax), slot.declared.scale
    positions, estimate = curve[parameter].values, slot.value
    if scale == "reciprocal":  # Plotting against -1 / value puts infinity on the axis.
        ticks = np.array([0.25, 0.5, 1, 1.5, 2, 3, 5, 10, np.inf])
        ticks = ticks[(ticks >= positions.min()) & (ticks <= positions.max())]
        ax.set_xticks(-1 / ticks, [f"{tick:g}".replace("inf", "∞") for tick in ticks])
        positions, estimate = -1 / positions, -1 / estimate
    elif scale == "log" and positions.min() > 0 and positions.max() > 20 * positions.min():
        ax.set_xscale("log")
    ax.plot(positions, curve.values, marker=".", color=COLOURS[0], label="profile")
    ax.scatter([estimate], [model.loglik], color=COLOURS[1], zorder=3, label="the model")
    # The likelihood-ratio limit lies half the 95% quantile of χ²(1) under the maximum.
    level = max(float(curve.max()), model.loglik) - Z95**2 / 2
    ax.axhline(level, linestyle="--", color="0.3", linewidth=0.8, label="95% limit")
    ax.set(
        xlabel=axis_label(parameter, parameter_unit(slot, model._fitted)), ylabel="log-likelihood"
    )
    ax.legend(fontsize="small")
    return ax


def effect(model: Model, name: Hashable, *, ax: Any = None) -> Any:
    """Draw the effect of one predictor or covariate, with a 95% band.

    The effect of a value is how much the mean prediction would change if every sample had that
    value.

    Parameters
    ----------
    model
        A model with `predictors=`, or with covariates in its trend or covariance.
    name
        The predictor or covariate. The effects of categories are drawn as points with error bars.
        So are those of a column with at most fifty different values, all of them whole numbers. If
        there are more than fifty categories, the fifty commonest are drawn.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if not isinstance(model, Model):
        raise DataError("effect draws a fitted model. Of a classifier, pass one of its .models.")
    table, samples = effects.effect(model._fitted, name), model._fitted.problem.samples
    ax, means, reach = axes(ax), table["effect"].to_numpy(), Z95 * table["std_error"].to_numpy()
    ax.axhline(0.0, color="0.6", linewidth=0.8)
    column = samples.sites.columns[name]
    is_numeric = table.index.dtype.kind == "f"
    if is_numeric and ((column % 1).any() or len(np.unique(column)) > len(table)):
        ax.fill_between(
            table.index, means - reach, means + reach, color=COLOURS[0], alpha=0.25, linewidth=0
        )
        ax.plot(table.index, means, color=COLOURS[0])
        ticks = column[:: len(samples) // 500 + 1]
        ax.plot(
            ticks, np.full(len(ticks), 0.02), "|", color="0.3", transform=ax.get_xaxis_transform()
        )
    else:
        ax.errorbar(range(len(table)), means, reach, fmt="o", color=COLOURS[0])
        labels = [axis_label(int(label) if is_numeric else label) for label in table.index]
        ax.set_xticks(range(len(table)), labels, rotation=45, ha="right")
        ax.set_xlim(-0.5, len(table) - 0.5)
    ax.set(xlabel=axis_label(name), ylabel=axis_label(f"effect on {samples.names[0]}"))
    return ax
