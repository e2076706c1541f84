"""The shortest range that the nodes of the samples' averages resolve.

If a term's range is shorter than the spacing of the nodes, a map shows each node as a dot. A fit
therefore adds nodes, and keeps an estimated range long enough for the nodes to resolve it.

If the user has fixed a range that is still too short, the term is split into two parts. The first
has a longer range, which the nodes resolve, and a lower sill. That sill is chosen to preserve the
integral of the covariance, which determines the variance of a large average. The second part has
the given range and the rest of the sill, and is left out of any pair that includes a sample's
average. Both parts are covariances, so their sum is valid.
"""

from dataclasses import replace

import numpy as np

from geoaccessor.common.typing import Array
from geoaccessor.plugin.base import Lags
from geoaccessor.plugin.structure import Term
from geoaccessor.solvers.lags import lag_at
from geoaccessor.solvers.points import IN_SAMPLE, Pairs, Points

# Nodes resolve a term if the lag at which its correlation falls to `_CORRELATION` is at least
# `_STEPS` times their spacing. An exponential covariance then leaves a ripple of under 2% in a map.
_STEPS, _CORRELATION = 4.5, 0.05


def coarseness(term: Term, extent_sample: Points) -> float:
    """Return the ratio of the nodes' spacing to the widest spacing that would resolve a term.

    Above 1, the nodes are too far apart. The ratio is 0 if the samples are points, and for a
    variogram without a sill, which has no range.
    """
    if (spacing := extent_sample.spacing) is None or term.intrinsic:
        return 0.0
    neighbours = Pairs(spacing.a, spacing.b, (slice(None), slice(None)))
    step = float(np.median(neighbours.distance(term.distance_path, term.distance)[0]))
    return step and _STEPS * step / lag_at(_CORRELATION, term, extent_sample, "distance")


def stretched(lags: Lags, factor: float) -> Lags:
    """Divide the spatial lags by `factor`, which has the effect of multiplying the range by it."""
    lengths = {name: getattr(lags, name) for name in ("distance", "offsets", "to_junction")}
    return replace(lags, **{name: lag / factor for name, lag in lengths.items() if lag is not None})


def seen_by_points_alone(pairs: Pairs) -> Array | float:
    """Return 1 for each pair in which neither end is a node of a sample's average, and else 0."""
    if IN_SAMPLE not in pairs.a.places:
        return 1.0
    a, b = (1 - points.places[IN_SAMPLE][:, 0] for points in (pairs.a, pairs.b))
    return np.multiply(*pairs.spread(a, b)) if a.any() and b.any() else 0.0
