"""Pictures that tell whether a model is good."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from geoaccessor.common.errors import DataError, require_choice
from geoaccessor.data.columns import find_column
from geoaccessor.estimation.report import Z95
from geoaccessor.model import Model
from geoaccessor.plot._style import COLOURS, axes, axis_label, pick
from geoaccessor.results.summary import parameter_unit


def cross_validation(
    table: pd.DataFrame | Model, kind: str = "observed", *, value: Hashable = None, ax: Any = None
) -> Any:
    """Draw a diagnostic of the result of `Model.cross_validate`, or of a model's leave-one-out.

    Parameters
    ----------
    kind
        `"observed"` sets the observations against the predictions. `"quantiles"` sets the z-scores
        against a standard normal, which they follow if the variances are right. `"residuals"` sets
        them against the predictions, where a funnel calls for a transform.
    value
        In cokriging, the variable to draw.
    """
    require_choice("kind", kind, ("observed", "quantiles", "residuals"))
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
    dots = {
        "s": 12,
        "color": COLOURS[0],
        "linewidths": 0,
        "alpha": np.clip(500 / len(zscores), 0.1, 0.8),
    }
    guide = {"color": "0.3", "linewidth": 0.8}
    if kind == "residuals":
        ax.scatter(predicted, zscores, **dots)
        for level in (-Z95, 0.0, Z95):
            ax.axhline(level, linestyle="--" if level else "-", **guide)
        ax.set(xlabel="prediction", ylabel="z-score")
        ax.set_title(f"{np.mean(np.abs(zscores) <= Z95):.1%} within the 95% interval")
        return ax
    x, y, texts = predicted, observed, ("prediction", "observed")
    title = f"RMSE {np.sqrt(np.mean(np.square(observed - predicted))):.3g}"
    if kind == "quantiles":
        x, y = scipy.special.ndtri((np.arange(len(zscores)) + 0.5) / len(zscores)), np.sort(zscores)
        texts = ("standard normal quantile", "z-score")
        title = f"mean squared z-score {np.mean(np.square(zscores)):.2f}"
    ax.scatter(x, y, **dots)
    ends = [min(x.min(), y.min()), max(x.max(), y.max())]
    ax.plot(ends, ends, **guide)
    ax.set(xlabel=texts[0], ylabel=texts[1], aspect="equal", title=title)
    return ax


def profile(
    model: Model, parameter: str, values: Sequence[float] | None = None, *, ax: Any = None
) -> Any:
    """Draw `Model.profile`. Values above the dashed line are plausible at 95%."""
    curve, slot = model.profile(parameter, values), model._fitted.structure.parameters[parameter]
    ax, scale = axes(ax), slot.declared.scale
    places, best = curve[parameter].values, slot.value
    if scale == "reciprocal":  # so that infinity has a place
        ticks = np.array([0.25, 0.5, 1, 1.5, 2, 3, 5, 10, np.inf])
        ticks = ticks[(ticks >= places.min()) & (ticks <= places.max())]
        ax.set_xticks(-1 / ticks, [f"{tick:g}".replace("inf", "∞") for tick in ticks])
        places, best = -1 / places, -1 / best
    elif scale == "log" and places.min() > 0 and places.max() > 20 * places.min():
        ax.set_xscale("log")
    ax.plot(places, curve.values, marker=".", color=COLOURS[0], label="profile")
    ax.scatter([best], [model.loglik], color=COLOURS[1], zorder=3, label="the model")
    level = max(float(curve.max()), model.loglik) - Z95**2 / 2
    ax.axhline(level, linestyle="--", color="0.3", linewidth=0.8, label="95% limit")
    ax.set(
        xlabel=axis_label(parameter, parameter_unit(slot, model._fitted)), ylabel="log-likelihood"
    )
    ax.legend(fontsize="small")
    return ax
