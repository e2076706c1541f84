"""The lag at which a term's correlation falls to a given level."""

import numpy as np

from geoaccessor.common.typing import Array
from geoaccessor.plugin.base import Lags
from geoaccessor.plugin.structure import Term
from geoaccessor.solvers.points import Points


def lag_at(correlation: float, term: Term, extent_sample: Points, along: str | int) -> float:
    """Return the lag at which a term's correlation first falls to `correlation`.

    The lag is infinite if that never happens. `along` is `"distance"`, `"time"`, or the number of
    an axis. A variogram without a sill has no correlation, so its value across the whole data
    serves as its sill.
    """
    seen, _ = extent_sample.pairs.lags(term)
    extent = float(np.max(seen.time if along == "time" else seen.distance)) or 1.0  # type: ignore[arg-type]

    def covariances(lag: Array) -> Array:
        zero, parts = np.zeros_like(lag), {}
        if seen.time is not None:
            parts["time"] = lag if along == "time" else zero
        if seen.offsets is not None:
            axes = np.eye(seen.offsets.shape[-1])[along if isinstance(along, int) else 0]
            parts["offsets"] = (zero if along == "time" else lag)[:, None] * axes
        if seen.a is not None:
            parts["a"] = parts["b"] = np.median(seen.a, axis=0)
        lags = Lags(distance=zero if along == "time" else lag, ndim=seen.ndim, **parts)
        return np.broadcast_to(term.unit_covariance.between(lags), lag.shape)

    at_zero, across = covariances(np.array([0.0, extent]))
    level = across * (1 - correlation) if term.intrinsic else at_zero * correlation
    lags = extent * np.geomspace(1e-9, 1e6, 400)
    if not np.ptp(covariances(np.append(lags, 0.0))):
        return np.inf
    for _ in range(3):
        if not (below := covariances(lags) <= level).any():
            return np.inf
        first = max(int(below.argmax()), 1)
        lags = np.linspace(lags[first - 1], lags[first], 400)
    return float(lags[-1])
