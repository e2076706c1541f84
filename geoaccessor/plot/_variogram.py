"""Plots of variograms and variogram maps."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from geoaccessor.common.errors import GeostatError, require_known, some
from geoaccessor.model import Model
from geoaccessor.plot._style import COLOURS, axes, axis_label, pick
from geoaccessor.results.curves import empirical_and_fitted
from geoaccessor.variogram.empirical import Binning


def variogram(
    source: Model | xr.Dataset,
    *,
    value: Hashable = None,
    other: Hashable = None,
    ax: Any = None,
    **binning: Any,
) -> Any:
    """Draw an empirical variogram with its pair counts and, for a model, the fitted curve.

    Each direction and each time lag gets its own colour. If the model does not depend on the lag
    alone, as when it has several distances, its curve is its mean over the pairs in each bin.

    Parameters
    ----------
    source
        A fitted model, whose residuals are used, or the result of `geostat.variogram`.
    value
        In cokriging, the variable to draw. By default it is the first.
    other
        In cokriging, a second variable, to draw its cross-variogram with `value`.
    ax
        The matplotlib axes to draw on. By default a new figure is made.
    **binning
        For a model only, these options of `geostat.variogram`: `bins`, `max_lag`, `estimator`,
        `azimuth`, `dip`, `tolerance` and `time_lags`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import geoaccessor as ga
    >>> rain = ga.datasets.swiss_rainfall().query("train")
    >>> model = rain.geostat.fit("rainfall", covariance="exponential", transform="sqrt")
    >>> ax = ga.plot.variogram(model, bins=10)
    >>> ax.get_ylabel()
    'semivariance of sqrt(rainfall)'
    """
    other = value if other is None else other
    require_known(binning, [field.name for field in fields(Binning)])
    curve, title = None, "semivariance"
    if isinstance(source, xr.Dataset):
        if binning:
            raise GeostatError(
                f"This variogram is already binned. Pass {some(binning)} to geostat.variogram."
            )
        if not {"semivariance", "lag"} <= set(source.variables):
            raise GeostatError("This draws a model or the result of geostat.variogram. Pass one.")
        table = source
        if "variable" in table.dims:
            names = table["variable"].values.tolist()
            table = table.isel(variable=pick(value, names), other=pick(other, names))
    else:
        names = source._fitted.problem.samples.names
        variables = pick(value, names), pick(other, names)
        table, curve = empirical_and_fitted(source._fitted, Binning(**binning), *variables)
        title += " of " + " and ".join(
            dict.fromkeys(source._fitted.observation.labels[i] for i in variables)
        )
    ax, groups = axes(ax), [dim for dim in ("azimuth", "time_lag") if dim in table.dims]
    for index, position in enumerate(np.ndindex(*(table.sizes[dim] for dim in groups))):
        selection, colour = dict(zip(groups, position, strict=True)), COLOURS[index % len(COLOURS)]
        part = table.isel(selection)
        name = ", ".join(f"{str(d).replace('_', ' ')} {part[d].item():g}" for d in groups)
        sizes = 10 + 60 * part["pairs"] / table["pairs"].max()
        ax.scatter(part["lag"], part["semivariance"], sizes, colour, label=name or "data", zorder=3)
        if curve is not None:
            line = curve.isel(selection, missing_dims="ignore").dropna("lag")
            ax.plot(
                line["lag"],
                line,
                color=colour if groups else COLOURS[1],
                label=None if groups else "model",
            )
    columns = (table[name].values for name in ("lag", "semivariance", "pairs"))
    for lag, semivariance, count in [] if groups else zip(*columns, strict=True):
        if count:
            ax.annotate(
                _brief(count),
                (lag, semivariance),
                (0, 7),
                textcoords="offset points",
                ha="center",
                size=7,
            )
    ax.set(
        xlabel=axis_label("distance", table["lag"].attrs.get("units", "")), ylabel=axis_label(title)
    )
    ax.margins(y=0.1)
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=min(0, float(table["semivariance"].min()) * 1.1))
    ax.legend(
        loc="best",
        title="size shows pairs" if groups else "numbers show pairs",
        fontsize="small",
        title_fontsize="small",
    )
    return ax


def variogram_map(table: xr.Dataset, *, ax: Any = None) -> Any:
    """Draw the semivariance as an image over the lags to the east and to the north.

    Under anisotropy, the low values form a valley along the direction of the longest range.

    Parameters
    ----------
    table
        The result of `geostat.variogram_map`.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if "lag_x" not in getattr(table, "dims", ()):
        raise GeostatError("This draws the result of geostat.variogram_map. Pass that.")
    ax, unit = axes(ax), table["lag_x"].attrs.get("units", "")
    mesh = ax.pcolormesh(table["lag_x"], table["lag_y"], table["semivariance"], cmap="viridis")
    ax.figure.colorbar(mesh, ax=ax, label="semivariance")
    ax.set(
        xlabel=axis_label("lag to the east", unit),
        ylabel=axis_label("lag to the north", unit),
        aspect="equal",
    )
    return ax


def _brief(count: int) -> str:
    """Write a count of pairs in few characters, such as `4826`, `13k` or `2.4M`."""
    if count < 10_000:
        return str(count)
    return f"{count / 1e3:.0f}k" if count < 999_500 else f"{round(count / 1e6, 1):g}M"
