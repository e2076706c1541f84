"""Tuning the charts, so that places nearer together than the landmarks keep their distances too.

Scaling sees the landmarks alone, and near a ragged shore the blend of their charts stretches what
lies between them. A place is linear in the charts, so they can be fitted to pairs of any nodes.
"""

import numpy as np
import scipy

from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.graphs import Links

# More pairs for each landmark, and more steps, fit closer and take longer.
_PAIRS_PER_LANDMARK, _STEPS = 16, 30
# Links shorter than this share of a chart's reach tell no more than those of that length.
_SHORTEST = 0.03
# What the pairs in plain sight, and those round a bend, count beside the pairs of landmarks.
_IN_SIGHT, _NEARBY = 0.5, 0.3
# How firmly the charts are held as they were, where no pair says otherwise.
_HOLD = 1e-2


def polished(
    charts: Array,
    graph: Links,
    xy: Array,
    landmarks: Array,
    distances: Array,
    weights: Array,
    near: tuple[Array, Array, Array],
    radius: float,
) -> Array:
    """`distances` and `weights` are of pairs of landmarks. `near` lists a node, a landmark and the
    path between them, for all within the `radius`.
    """
    rng, count = np.random.default_rng(0), _PAIRS_PER_LANDMARK * len(landmarks)
    node, landmark, path = near
    starts = np.repeat(np.arange(graph.size), np.diff(graph.starts))
    is_placed = np.bincount(node, minlength=graph.size) > 0
    usable = (graph.lengths > _SHORTEST * radius) & is_placed[starts] & is_placed[graph.ends]
    if not usable.any():
        return charts
    links = _drawn(usable / graph.lengths.clip(_SHORTEST * radius), count, rng)
    bends = _drawn((path > _SHORTEST * radius) * 1.0, count, rng)
    i, j = np.divmod(_drawn(weights.ravel(), 2 * count, rng), len(landmarks))
    a = np.concatenate([starts[links], node[bends], landmarks[i]])
    b = np.concatenate([graph.ends[links], landmarks[landmark[bends]], landmarks[j]])
    true = np.concatenate([graph.lengths[links], path[bends], distances[i, j]]) / radius
    shares = np.repeat([_IN_SIGHT, _NEARBY, 0.5, 0.5], count) / count

    used, ends = np.unique(np.append(a, b), return_inverse=True)
    blend = _blending(xy / radius, landmarks, near, radius)[used]
    rows, signs = np.tile(np.arange(len(a)), 2), np.repeat([1.0, -1.0], len(a)) / np.tile(true, 2)
    steps = scipy.sparse.csr_array((signs, (rows, ends)))
    # About its own landmark and in radii, each coefficient matters about as much as any other.
    start = charts.copy()
    start[:, -1] = (charts[:, -1] + np.einsum("la,lad->ld", xy[landmarks], charts[:, :-1])) / radius
    start = start.reshape(-1, charts.shape[2])

    def stress(flat: Array) -> tuple[float, Array]:
        change = flat.reshape(start.shape)
        spans = steps @ (blend @ (start + change))
        ratios = np.sqrt(np.einsum("pd,pd->p", spans, spans)).clip(1e-9)
        spans *= (2 * shares * (1 - 1 / ratios))[:, None]
        value = shares @ np.square(ratios - 1) * len(landmarks) + _HOLD * flat @ flat
        return value, (blend.T @ (steps.T @ spans)).ravel() * len(landmarks) + 2 * _HOLD * flat

    options = {"maxiter": _STEPS, "maxcor": 5}
    change = scipy.optimize.minimize(
        stress, 0 * start.ravel(), jac=True, method="L-BFGS-B", options=options
    ).x
    found = (start + change.reshape(start.shape)).reshape(charts.shape)
    found[:, -1] = radius * found[:, -1] - np.einsum("la,lad->ld", xy[landmarks], found[:, :-1])
    return found


def _drawn(weights: Array, count: int, rng: np.random.Generator) -> Array:
    total = np.cumsum(weights)
    return np.searchsorted(total, total[-1] * (np.arange(count) + rng.random(count)) / count)


def _blending(
    xy: Array, landmarks: Array, near: tuple[Array, Array, Array], radius: float
) -> scipy.sparse.csr_array:
    """What takes the charts' coefficients to the nodes' places, as `kernels.blend` does."""
    node, landmark, path = near
    weights = (1 + 4 * path / radius) * (1 - path / radius) ** 4
    weights /= np.bincount(node, weights).clip(1e-300)[node]
    terms = np.column_stack([xy[node] - xy[landmarks[landmark]], np.ones(len(node))])
    width = terms.shape[1]
    where = np.repeat(node, width), (width * landmark[:, None] + np.arange(width)).ravel()
    return scipy.sparse.csr_array(
        ((weights[:, None] * terms).ravel(), where), (len(xy), width * len(landmarks))
    )
