"""The empirical variogram of a model's residuals, and the fitted curve to draw beside it."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from geoaccessor.common.typing import Array
from geoaccessor.data.directions import bearings
from geoaccessor.data.raster import cell_edges
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.estimation.wls import sample_pairs
from geoaccessor.observation.model import PairStatistic
from geoaccessor.plugin.base import Lags
from geoaccessor.plugin.component import Path
from geoaccessor.plugin.hooks import hooks
from geoaccessor.solvers.points import Pairs, Points
from geoaccessor.variogram.empirical import Binning, variogram


def empirical_and_fitted(
    fitted: Fitted, binning: Binning, a: int, b: int
) -> tuple[xr.Dataset, xr.DataArray]:
    """Return the empirical variogram and the model's semivariances for the variables `a` and `b`.

    `a` and `b` are the variables' positions, and differ for a cross-variogram. Lags are measured by
    the model's main spatial distance. If the model depends on that lag and the time lag alone, its
    semivariances are a smooth curve. Otherwise, as with anisotropy in the covariance or with areas,
    they are its means over the pairs in each bin.
    """
    path = fitted.structure.spatial_path
    table = variogram(fitted.problem, fitted.structure, path, binning)
    table = table.isel(variable=a, other=b, missing_dims="ignore")
    binned = partial(_binned, fitted, table, path, binning, a, b)
    semivariances = fitted.observation.semivariances(
        table["semivariance"], partial(_gls_residuals, fitted), binned
    )
    table = table.assign(semivariance=semivariances)
    by_lags_alone = not fitted.structure.of_areas and all(
        (term.measures_time or (term.distance_path == path and not hooks(term.distance).needs_time))
        and not (hooks(term.covariance).needs_offsets or hooks(term.covariance).needs_flow)
        and term.path not in fitted.problem.points.places
        for term in fitted.structure.terms
    )
    if by_lags_alone:
        return table, _curve(fitted, table, path, a, b)
    return table, binned(lambda i, j, modelled: modelled)


def _curve(fitted: Fitted, table: xr.Dataset, path: Path, a: int, b: int) -> xr.DataArray:
    """Return the model's semivariance, with the nugget, at 200 lags from 0 to the last bin edge.

    The dimensions are `(time_lag, lag)`, or only `lag` if the table has no time lags.
    """
    lag = np.linspace(0, table.attrs["edges"][-1], 200)
    time_lag = np.atleast_1d(table.coords.get("time_lag", 0.0))
    # A leading zero on both axes puts C(0) at [0, 0], for the semivariance C(0) - C(h).
    space, time = np.broadcast_arrays(np.append(0.0, lag), np.append(0.0, time_lag)[:, None])
    covariances = fitted.kernel.at_lags(
        lambda term: Lags(
            distance=space if term.distance_path == path else time**term.distance.power,
            time=time,
            ndim=term.euclidean_dim,
        ),
        a,
        b,
    )
    values = np.atleast_2d(fitted.structure.nugget)[a, b] + covariances[0, 0] - covariances[1:, 1:]
    return xr.DataArray(values, {"lag": lag}, ("time_lag", "lag")).squeeze(
        () if "time_lag" in table.dims else "time_lag"
    )


def _modelled(fitted: Fitted, a: int, b: int, points: Points, i: Array, j: Array) -> Array:
    """Return the model's semivariance of the variables `a` and `b` between the rows `i` and `j`."""
    ends = points.of_variable(a), points.of_variable(b)
    at_zero = fitted.kernel(Pairs(*ends, (slice(None), slice(None))))
    return (at_zero[i] + at_zero[j]) / 2 - fitted.kernel(Pairs(*ends, (i, j)))


def _gls_residuals(fitted: Fitted) -> Array:
    """Return each row's residual from the fitted trend, for a model of one variable."""
    residuals = np.empty(len(fitted.problem.samples))
    for batch in fitted.problem.batches:
        residuals[batch.rows] = fitted.gls(batch).residuals
    return residuals


def _binned(
    fitted: Fitted,
    table: xr.Dataset,
    path: Path,
    binning: Binning,
    a: int,
    b: int,
    statistic: PairStatistic,
) -> xr.DataArray:
    """Return the mean of a statistic over the pairs in each bin of `table`, or NaN if it has none.

    `statistic` is called with the two rows of each pair and the model's semivariance between them.
    Large data are represented by a fixed random sample of their pairs.
    """
    problem, distance = fitted.problem, fitted.structure.distances[path]
    points = replace(problem.points, row=np.arange(len(problem.points)))
    sites = problem.samples.sites
    i, j = sample_pairs(problem, problem.order)
    values = statistic(i, j, _modelled(fitted, a, b, points, i, j))
    lags, apart = Pairs(points, points, (i, j)).distance(path, distance)
    lags = lags if apart is None else np.where(apart, np.inf, lags)
    result = xr.full_like(table["semivariance"], np.nan).transpose(..., "lag")
    for index in np.ndindex(result.shape[:-1]):
        kept, part = np.ones(len(i), dtype=bool), result[index]
        if binning.azimuth is not None:
            pair_bearings = bearings(sites.coordinates[i], sites.coordinates[j], sites.crs)
            kept &= binning.aligned(
                pair_bearings, float(part.coords.get("azimuth", binning.azimuth))
            )
        if binning.dip is not None:
            kept &= binning.inclined(points.places[path][i] - points.places[path][j])
        if sites.time is not None:
            edges = cell_edges(table["time_lag"].values)
            kept &= np.searchsorted(edges, np.abs(sites.time[i] - sites.time[j])) == index[-1] + 1
        result[index] = _means(lags[kept], values[kept], table.attrs["edges"])
    return result


def _means(lags: Array, values: Array, edges: Array) -> Array:
    """Return the mean of `values` in each bin of `lags`, or NaN in an empty bin."""
    counts = np.histogram(lags, edges)[0]
    return np.histogram(lags, edges, weights=values)[0] / np.where(counts, counts, np.nan)
