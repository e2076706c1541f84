"""Refining an atlas's charts, so that distances below the landmarks' spacing are accurate too.

Multidimensional scaling sees only the landmarks. Near a ragged shore, blending their charts
stretches the space between them. A node's embedded position is linear in the charts' coefficients,
so those can be fitted to the distances between any pairs of nodes.
"""

from typing import NamedTuple

import numpy as np
import scipy

from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.domain import DETOUR, Domain

# The size of each sample of pairs, per landmark. More pairs fit better but take longer.
_PAIRS_PER_LANDMARK = 16
# The number of L-BFGS iterations. More of them also fit better but take longer.
_STEPS = 70
# Pairs closer than this fraction of a node's radius are left out, because they tell no more than
# pairs of that length do.
_SHORTEST = 0.03
# The total weight of the pairs of nodes that one link joins. The pairs of landmarks have a total
# weight of 1.
_IN_SIGHT = 0.7
# The total weight of the pairs of a node and a nearby landmark, whose path may go round a bend.
_NEARBY = 0.3
# The total weight of the pairs that face each other across an obstacle, and the fraction of their
# path length that their embedded distance should at least reach. A higher fraction would stretch
# the distances along the shore: in a ring that is drawn to scale, the diameter is only 64% of the
# way round.
_FACING, _KEPT = 0.08, 0.75
# The ridge penalty on changes to the charts, which keeps them as they were where no pair constrains
# them.
_RIDGE = 1e-2


class Nearby(NamedTuple):
    """The `landmarks` nearest to each node, their path `lengths`, and each node's radius.

    `landmarks` and `lengths` have a row for each node. An unused entry has an infinite length.
    """

    landmarks: Array
    lengths: Array
    radii: Array

    def pairs(self) -> tuple[Array, Array, Array]:
        """Return the node, the landmark and the path length of every entry that is in use."""
        is_used = self.lengths < np.inf
        return np.nonzero(is_used)[0], self.landmarks[is_used], self.lengths[is_used]

    def paths(self, a: Array, b: Array, distances: Array) -> Array:
        """Return the shortest path between the nodes `a` and `b` by way of a landmark of each.

        `distances` holds the path lengths between the landmarks.
        """
        onward = distances[self.landmarks[a, :, None], self.landmarks[b, None, :]]
        return (self.lengths[a, :, None] + onward + self.lengths[b, None, :]).min(axis=(1, 2))


def polished(
    charts: Array, domain: Domain, landmarks: Array, distances: Array, weights: Array, near: Nearby
) -> Array:
    """Return the charts, refitted to minimise the relative errors of a sample of distances.

    The sample has four kinds of pairs: the two ends of a link, a node and a nearby landmark, two
    landmarks, and two nodes that face each other across an obstacle.

    Parameters
    ----------
    landmarks
        The node at which each landmark stands.
    distances, weights
        For each pair of landmarks, its path length and its weight in the sampling.
    """
    rng, count = np.random.default_rng(0), _PAIRS_PER_LANDMARK * len(landmarks)
    graph, xy, starts = domain.graph, domain.positions, domain.graph.rows
    node, landmark, path = near.pairs()
    is_placed = np.bincount(node, minlength=graph.size) > 0
    in_radii = graph.lengths / near.radii[starts]
    usable = (in_radii > _SHORTEST) & is_placed[starts] & is_placed[graph.ends]
    if not usable.any():
        return charts
    links = _draw_indices(usable / in_radii.clip(_SHORTEST), count, rng)
    bends = _draw_indices((path > _SHORTEST * near.radii[node]) * 1.0, count, rng)
    i, j = np.divmod(_draw_indices(weights.ravel(), 2 * count, rng), len(landmarks))
    facing, detours = _detours(domain, near, distances, count // 4, rng)
    a = np.concatenate([starts[links], node[bends], landmarks[i], facing[:, 0]])
    b = np.concatenate([graph.ends[links], landmarks[landmark[bends]], landmarks[j], facing[:, 1]])
    true = np.concatenate([graph.lengths[links], path[bends], distances[i, j], detours])
    sizes = [count, count, 2 * count, len(facing)]
    shares = np.repeat([_IN_SIGHT, _NEARBY, 1.0, _FACING] / np.maximum(sizes, 1), sizes)
    # Where the detail is high, the obstacle is short and has little shore whose distances could be
    # stretched. So the pairs that face each other there can be given more weight.
    shares[4 * count :] *= domain.detail[facing[:, 0]].clip(1, 2) ** 2
    least = np.repeat([1.0, 1.0, 1.0, _KEPT], sizes)

    # Centre each chart on its landmark. Divide its slopes by the landmark's cost and its position
    # by the landmark's radius, so that all the coefficients have a similar influence.
    units = np.column_stack([domain.costs[landmarks]] * xy.shape[1] + [near.radii[landmarks]])
    start = charts.copy()
    start[:, -1] += np.einsum("la,lad->ld", xy[landmarks], charts[:, :-1])
    start = (start / units[:, :, None]).reshape(-1, charts.shape[2])
    used, ends = np.unique(np.append(a, b), return_inverse=True)
    blend = _blending_matrix(xy, landmarks, near, units)[used]
    rows, signs = np.tile(np.arange(len(a)), 2), np.repeat([1.0, -1.0], len(a)) / np.tile(true, 2)
    steps = scipy.sparse.csr_array((signs, (rows, ends)))

    def stress(flat: Array) -> tuple[float, Array]:
        change = flat.reshape(start.shape)
        spans = steps @ (blend @ (start + change))
        ratios = np.sqrt(np.einsum("pd,pd->p", spans, spans)).clip(1e-9)
        errors = ratios - ratios.clip(least, 1.0)
        spans *= (2 * shares * errors / ratios)[:, None]
        value = shares @ np.square(errors) * len(landmarks) + _RIDGE * flat @ flat
        return value, (blend.T @ (steps.T @ spans)).ravel() * len(landmarks) + 2 * _RIDGE * flat

    options = {"maxiter": _STEPS, "maxcor": 5}
    change = scipy.optimize.minimize(
        stress, 0 * start.ravel(), jac=True, method="L-BFGS-B", options=options
    ).x
    refitted = (start + change.reshape(start.shape)).reshape(charts.shape) * units[:, :, None]
    refitted[:, -1] -= np.einsum("la,lad->ld", xy[landmarks], refitted[:, :-1])
    return refitted


def _detours(
    domain: Domain, near: Nearby, distances: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return up to `count` pairs of nodes that face each other, and their path lengths."""
    pairs, straight = domain.unlinked_neighbours()
    drawn = rng.permutation(len(pairs))[:count]
    paths = near.paths(pairs[drawn, 0], pairs[drawn, 1], distances)
    is_detour = (paths > DETOUR * straight[drawn]) & (paths < np.inf)
    return pairs[drawn[is_detour]], paths[is_detour]


def _draw_indices(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw `count` indices in proportion to `weights`, by stratified sampling."""
    total = np.cumsum(weights)
    return np.searchsorted(total, total[-1] * (np.arange(count) + rng.random(count)) / count)


def _blending_matrix(
    xy: Array, landmarks: Array, near: Nearby, units: Array
) -> scipy.sparse.csr_array:
    """Return the sparse matrix that maps the charts' coefficients to the nodes' embedded positions.

    The coefficients are measured in `units`. The weights are those of `kernels.blend`.
    """
    node, landmark, path = near.pairs()
    t = path / near.radii[node]
    weights = (1 + 4 * t) * (1 - t).clip(0) ** 4
    weights /= np.bincount(node, weights).clip(1e-300)[node]
    terms = np.column_stack([xy[node] - xy[landmarks[landmark]], np.ones(len(node))])
    width = terms.shape[1]
    where = np.repeat(node, width), (width * landmark[:, None] + np.arange(width)).ravel()
    return scipy.sparse.csr_array(
        ((weights[:, None] * terms * units[landmark]).ravel(), where),
        (len(xy), width * len(landmarks)),
    )
