"""The dispersions, which measure how differently two stations vary over the replicates."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import geoaccessor as ga
from geoaccessor_plugins._typing import Array

# A pair of stations must share this many replicates. With fewer, its correlation is mostly noise.
FEWEST_REPLICATES = 10
# A warp is learned only if at least this many stations belong to such pairs.
FEWEST_STATIONS = 6
# The number of stations is limited because the table of correlations grows with its square.
MOST_STATIONS = 5_000
# Beyond this many pairs, a random sample is used. More pairs steady the warp, but every step of the
# fit visits each of them.
_MOST_PAIRS = 15_000


class Dispersions(NamedTuple):
    """The dispersions `2 (1 - correlation)` between the stations `i` and `j`, as `values`.

    `shared` is the number of replicates from which each correlation was computed.
    """

    i: Array
    j: Array
    values: Array
    shared: Array

    def where(self, keep: Array) -> "Dispersions":
        return Dispersions(*(part[keep] for part in self))


def measure(places: Array, observations: ga.Observations, order: int) -> tuple[Array, Dispersions]:
    """Return the stations that have enough replicates, and the dispersions between them.

    If `order` is not 0, each station's series is first replaced by the residuals of an
    autoregression of that order.
    """
    replicates, values = observations.replicates, observations.values
    if replicates is None or not values.shape[1]:
        raise ga.DataError(
            "The deformation distance is learned from values. Fit a model with it, and take "
            "model.distance."
        )
    if values.shape[1] > 1:
        raise ga.GeostatError(
            "Not supported: learning a deformation in cokriging. Learn it from one variable, and "
            "pass that model's distance."
        )
    stations, codes = np.unique(places, axis=0, return_inverse=True)
    cells = pd.Series(values[:, 0]).groupby([codes.ravel(), replicates]).mean()
    series = cells.groupby(level=0).agg(["size", "std"])
    usable = series.index[(series["size"] >= FEWEST_REPLICATES) & (series["std"] > 0)]
    if len(usable) > MOST_STATIONS:
        raise ga.DataError(
            f"A deformation takes at most {MOST_STATIONS:,} stations, not {len(usable):,}. Learn "
            "it from a subset, and pass that model's distance."
        )
    table = cells.loc[usable].unstack(level=0)
    if order:
        table = table.reindex(range(replicates.max() + 1)).apply(_innovations, order=order)
    present = table.notna().to_numpy(dtype=float)
    correlation = table.corr(min_periods=FEWEST_REPLICATES).to_numpy()
    i, j = np.nonzero(np.triu(np.isfinite(correlation), 1))
    if len(np.union1d(i, j)) < FEWEST_STATIONS:
        raise ga.DataError(
            f"There are too few replicates or stations: a deformation needs {FEWEST_STATIONS} "
            f"stations that share {FEWEST_REPLICATES} replicates, and the data have "
            f"{replicates.max() + 1} replicates and {len(np.union1d(i, j))} such stations. Add "
            "some, or choose another distance."
        )
    pairs = Dispersions(i, j, 2 * (1 - correlation[i, j]), (present.T @ present)[i, j])
    if len(i) > _MOST_PAIRS:
        pairs = pairs.where(np.random.default_rng(0).choice(len(i), _MOST_PAIRS, replace=False))
    return stations[usable], pairs


def _innovations(series: pd.Series, order: int) -> pd.Series:
    """Return the residuals of a series' regression on its `order` earlier values and a constant."""
    lagged = pd.concat([series.shift(lag) for lag in range(order + 1)], axis=1).dropna()
    if len(lagged) <= order + 1:
        return series * np.nan
    values, design = lagged.iloc[:, 0], np.column_stack([lagged.iloc[:, 1:], np.ones(len(lagged))])
    return (values - design @ np.linalg.lstsq(design, values)[0]).reindex(series.index)
