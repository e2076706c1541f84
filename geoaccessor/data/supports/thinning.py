"""Choosing a few of a support's many nodes, and weighting them to give nearly the same average."""

import numpy as np

from geoaccessor.common.typing import Array
from geoaccessor.data.supports.supports import Supports

# This ridge penalty prevents large changes of the weights to match a moment on which they have
# little effect, such as the variance across a thin polygon.
_RIDGE = 1e-5
# Matching the moments may reduce a weight by at most this share, so all weights stay positive.
_LARGEST_CUT = 0.7


def thinned(dense: Supports[Array], counts: Array, scales: Array) -> Supports[Array]:
    """Return supports of at most `counts` nodes, which are chosen among those of `dense`.

    Each support is cut into compact parts of equal weight, and each part is represented by its most
    central node. The weights are then adjusted to give the first and second moments of `dense`.
    `scales` holds, for each support, the true length of a unit along x and along y.
    """
    owner = dense.owner
    offsets = (dense.nodes - dense.sum(dense.nodes)[owner]) * scales[owner]
    offsets /= np.sqrt(dense.sum(np.square(offsets).sum(axis=1))).clip(1e-300)[owner, None]
    parts = _bisected(dense.at(np.arange(len(offsets))), offsets, counts)
    chosen = parts.nodes[parts.central(offsets[parts.nodes])]
    few = Supports(chosen, parts.total_weights, np.bincount(owner[chosen], minlength=len(dense)))

    u, v = offsets.T
    powers = np.column_stack([np.ones(len(u)), u, v, u * u, u * v, v * v])
    kept = powers[chosen]
    gram = few.sum((kept[:, :, None] * kept[:, None, :]).reshape(len(kept), -1)).reshape(-1, 6, 6)
    missing = dense.sum(powers) - few.sum(kept)
    multipliers = np.linalg.solve(gram + _RIDGE * np.eye(6), missing[..., None])[..., 0]
    changes = np.einsum("ij,ij->i", kept, multipliers[few.owner])
    deepest = -changes[few.least(changes)]
    changes /= np.maximum(deepest / _LARGEST_CUT, 1.0)[few.owner]
    return few.reweighted(1 + changes).at(dense.nodes[chosen])


def _bisected(parts: Supports[Array], offsets: Array, quotas: Array) -> Supports[Array]:
    """Halve each support across its longest axis, again and again, into `quotas` parts.

    The nodes of `parts` are positions in `offsets`. The result has a support for each part.
    """
    quotas = np.minimum(quotas, parts.counts)
    while (quotas > 1).any():
        owner, means = parts.owner, parts.reweighted(np.ones(1))
        steps = offsets[parts.nodes]
        x, y = (steps - means.sum(steps)[owner]).T
        angle = np.arctan2(2 * means.sum(x * y), means.sum(x * x - y * y)) / 2
        along = x * np.cos(angle)[owner] + y * np.sin(angle)[owner]
        reach = np.maximum.reduceat(np.abs(along), parts.edges[:-1]).clip(1e-300)
        order = np.argsort(3 * owner + along / reach[owner], kind="stable")

        shares = means.weights[order]
        before = np.cumsum(shares) - shares / 2 - owner
        left = np.bincount(owner, before < (quotas // 2 / quotas)[owner]).astype(int)
        left = np.where(quotas > 1, left.clip(1, parts.counts - 1), 0)
        right = parts.counts - left
        left_quotas = np.minimum(np.maximum(quotas // 2, quotas - right), left)
        counts = np.column_stack([left, right]).ravel()
        quotas = np.column_stack([left_quotas, quotas - left_quotas]).ravel()[counts > 0]
        parts = Supports(parts.nodes[order], parts.weights[order], counts[counts > 0])
    return parts
