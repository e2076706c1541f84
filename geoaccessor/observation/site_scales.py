"""A standard deviation for each station, and a surface through them for other sites."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyproj
import scipy

from geoaccessor.common import thresholds
from geoaccessor.common.caching import PicklesWithoutCaches
from geoaccessor.common.errors import DataError
from geoaccessor.common.typing import Array
from geoaccessor.data.directions import straight_coordinates
from geoaccessor.data.sites import Sites
from geoaccessor.regression.batch import Batch
from geoaccessor.regression.likelihood import Evaluation
from geoaccessor.solvers.interface import Factor

# With fewer readings a station's variance is mostly noise.
_FEWEST_READINGS = 5
# If the stations are too many for one system, a site's scale is interpolated from this many nearest
# ones.
_NEAREST = 50
# The prior standard deviation of the log scales. A narrower prior would blur real differences.
_PRIOR_SPREAD = 0.7
# The bound on the size of a log scale. Without it, the scale of a constant station would go to 0.
_FARTHEST = np.log(100.0)


@dataclass(frozen=True, eq=False)
class SiteScales(PicklesWithoutCaches):
    """The standard deviations of the stations, as multiples of a typical one.

    `stations` has a row of straight-line coordinates for each station, and `logs` has the logarithm
    of its multiple.
    """

    stations: Array
    logs: Array
    crs: pyproj.CRS | None

    @classmethod
    def equal(cls, sites: Sites) -> Self:
        """Return a scale of 1 for each distinct site, or raise an error if readings are too few."""
        places = straight_coordinates(sites.coordinates, sites.crs)
        stations, counts = np.unique(places, axis=0, return_counts=True)
        if (usual := np.median(counts)) < _FEWEST_READINGS:
            raise DataError(
                f"scale='site' needs stations with {_FEWEST_READINGS} readings or more, and most "
                f"sites have {usual:.0f}. Leave it out, or give each station the same coordinates "
                "in every replicate."
            )
        return cls(stations, np.zeros(len(stations)), sites.crs)

    def numbers(self, sites: Sites) -> Array:
        """Return the index of the station at each of the samples' sites."""
        return self._tree.query(straight_coordinates(sites.coordinates, self.crs))[1]

    def only(self, sites: Sites) -> Self:
        """Return the scales of just those stations that occur among the sites."""
        kept = np.unique(self.numbers(sites))
        return type(self)(self.stations[kept], self.logs[kept], self.crs)

    def at(self, sites: Sites) -> Array:
        """Return the interpolated scale at any sites, kept within the range of the stations'."""
        places = straight_coordinates(sites.coordinates, self.crs)
        known, logs = np.isfinite(places).all(axis=1), np.zeros(len(sites))
        if known.any():
            distinct, inverse = np.unique(places[known], axis=0, return_inverse=True)
            logs[known] = self._surface(distinct)[inverse.ravel()]
        return np.exp(logs.clip(self.logs.min(), self.logs.max()))

    @cached_property
    def _tree(self) -> scipy.spatial.KDTree:
        return scipy.spatial.KDTree(self.stations)

    @cached_property
    def _surface(self) -> Any:
        """The interpolator of `logs`.

        It is kriging with a linear variogram, which needs no parameter and is exact at the
        stations.
        """
        nearest = None if len(self.stations) <= thresholds.FEW_PLACES_UP_TO else _NEAREST
        return scipy.interpolate.RBFInterpolator(self.stations, self.logs, nearest, kernel="linear")


def best_site_scales(
    scales: SiteScales,
    sites: Sites,
    batches: Sequence[Batch],
    factors: Sequence[Factor],
    restricted: bool,
    profiled: bool,
) -> SiteScales:
    """Estimate each station's standard deviation, with the correlations held fixed.

    Let `V` be replaced by `S V S` for a diagonal `S`. In each replicate, the derivative of the
    negative restricted log-likelihood with respect to `log Sᵢᵢ` is then `1 - hᵢ - rᵢ (V⁻¹r)ᵢ`,
    where `h` is the trend's leverage. A weak prior pulls stations with few readings towards the
    typical scale.
    """
    station_of_row, size = scales.numbers(sites), len(scales.logs)
    stations = [station_of_row[batch.rows[:, 0]] for batch in batches]

    def loss(uncentred: Array) -> tuple[float, Array]:
        logs = uncentred - uncentred.mean()
        shrink = np.exp(scales.logs - logs)[:, None]
        trial = [
            replace(
                batch, design=batch.design * shrink[station], values=batch.values * shrink[station]
            )
            for batch, station in zip(batches, stations, strict=True)
        ]
        evaluation = Evaluation.of(trial, factors, restricted, profiled)
        value = evaluation.value + logs @ logs / (2 * _PRIOR_SPREAD**2)
        slopes = logs / _PRIOR_SPREAD**2
        for factor, trend, station in zip(factors, evaluation.trends, stations, strict=True):
            count = len(trend.batch.replicates)
            columns = trend.residuals / np.sqrt(evaluation.scale)
            if restricted:
                basis = np.sqrt(count) * trend.standardised(trend.batch.design)
                columns = np.hstack([columns, basis])
            value += count * logs[station].sum()
            slopes += np.bincount(
                station, count - (columns * factor.solve(columns)).sum(axis=1), size
            )
        return value, slopes - slopes.mean()

    bounds = [(-_FARTHEST, _FARTHEST)] * size
    logs = scipy.optimize.minimize(loss, scales.logs, jac=True, method="L-BFGS-B", bounds=bounds).x
    return replace(scales, logs=logs - logs.mean())
