"""Embedding a whole domain, given as a graph, so that any site can be placed in it later.

Some nodes, the landmarks, are spread over the graph and embedded by multidimensional scaling. Each
landmark has a chart, which is the affine map from the plane to the embedding that best fits the
landmarks around it. A site's embedded position is a weighted average of the positions that the
nearby charts give it. The weights fade smoothly with the *path length*, so a chart on the far side
of a barrier has no influence. They reach zero at a path length that is called the site's radius,
and that is shorter where the landmarks are dense.
"""

from typing import NamedTuple

import numpy as np

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding import scaling
from geoaccessor_plugins.distances._embedding.checks import require_array
from geoaccessor_plugins.distances._embedding.domain import Domain
from geoaccessor_plugins.distances._embedding.graphs import Links, groups
from geoaccessor_plugins.distances._embedding.polish import Nearby, polished

# The shortest-path search from a new landmark stops at this multiple of its distance to the nearest
# earlier landmark.
_SEARCH = 5.0
# A chart reaches this multiple of the largest distance from a node to its nearest landmark, plus an
# allowance for the spacing of the nodes.
_REACH = 2.0
# A site's radius is a weighted mean of the path lengths to its 13th to 24th nearest landmarks, each
# capped at the reach. Using only the k-th nearest would put a kink in the map wherever two
# landmarks swap their ranks.
_RANK_WEIGHTS = np.append(np.zeros(12), np.hanning(14)[1:-1] / 6.5)
# The strength of the penalty that pulls a chart towards preserving lengths. It matters where the
# neighbouring landmarks constrain the chart little.
_RIGIDITY = 0.03
# The largest factor by which a chart may stretch lengths. With a higher limit, a chart fits its
# landmarks better but overshoots between them.
_MOST_STRETCH = 1.5
# A progress bar is shown above this many landmarks. With fewer, it would vanish before it was read.
_WORTH_A_BAR = 500
# A part's charts are refined only if it has at least this many landmarks. Smaller parts, such as
# ponds, are not worth the time, because there may be hundreds of them.
_WORTH_POLISHING = 100


class Atlas(NamedTuple):
    """The landmarks of a domain, and their charts.

    Attributes
    ----------
    nodes, parts
        For each landmark, its node in the graph and the part that it belongs to.
    charts
        The matrices, of shape `(landmarks, 3, ndim)`, that map `(x, y, 1)` into the embedding. On
        the globe they map `(x, y, z, 1)`.
    reach
        For each part, the longest path at which a landmark can have any weight. No site's radius is
        longer. It is 0 if the part has no landmarks.
    near
        The fields of the `Links` from each node to the landmarks that reach it.
    rank_weights
        The weights with which the path lengths to a site's nearest landmarks, in rising order, are
        averaged to give its radius. If this is empty, as in models that version 0.2.0 saved, the
        radius is the reach.
    """

    nodes: Array
    parts: Array
    charts: Array
    reach: Array
    near: tuple[Array, ...]
    rank_weights: Array = np.empty(0)

    def check(self, nodes: int, parts: int, ndim: int, axes: int = 2) -> None:
        """Raise a `ValueError` unless the arrays match these counts of nodes, parts and axes."""
        count = len(self.nodes)
        require_array(self.parts, (count,), "i", 0, parts)
        require_array(self.charts, (count, axes + 1, ndim), "f")
        require_array(self.reach, (parts,), "f", 0)
        Links(*self.near).check(nodes, count)
        require_array(self.rank_weights, (len(self.rank_weights),), "f", 0)

    def place(self, xy: Array, parts: Array, links: Links) -> tuple[Array, Array]:
        """Return the embedded positions and the radii of sites that have these links to nodes.

        A site in a part that has no landmarks keeps its coordinates `xy`, and has the radius 0.
        """
        from geoaccessor_plugins.distances._embedding.kernels import blend

        ndim, xy = self.charts.shape[2], np.ascontiguousarray(xy)
        sums, reach = np.zeros((len(xy), ndim + 2)), self.reach[self.parts]
        blend(tuple(links), tuple(self.near), reach, self.rank_weights, self.charts, xy, sums)
        points = sums[:, :-2] / np.where(sums[:, -2:-1] > 0, sums[:, -2:-1], np.nan)
        is_flat = self.reach[parts] == 0
        points[is_flat] = xy[is_flat] @ np.eye(xy.shape[1], ndim)
        return points, sums[:, -1]


def build_atlas(domain: Domain, ndim: int | None) -> Atlas:
    """Embed each part of a domain, and return the atlas."""
    empty, counts = np.empty(0, int), domain.counts
    nodes, reach, near = [empty], np.zeros(len(counts)), [(empty, empty, np.empty(0))]
    charts = [np.empty((0, domain.positions.shape[1] + 1, ndim or 2))]
    members, total = groups(domain.parts), 0
    largest_first = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    for number in ga.progress(largest_first, "Embedding the separate parts"):
        part = domain.part(members[number])
        chosen, distances, masses, gap = _choose_landmarks(part, counts[number])
        reach[number] = _REACH * gap + 1.5 * domain.spacing[number]
        nearby = _nearest_landmarks(part.graph, chosen, reach[number])
        points = scaling.embed(distances, masses, ndim, least=charts[-1].shape[2])
        apart = distances / nearby.radii[chosen, None]
        part_charts = _fit_charts(part.positions[chosen], points, apart, part.costs[chosen])
        if domain.covers_an_area and len(chosen) >= _WORTH_POLISHING:
            weights = scaling.pair_weights(distances, masses) * distances**2
            part_charts = polished(part_charts, part, chosen, distances, weights, nearby)
        charts.append(part_charts)
        nodes.append(members[number][chosen])
        reached, landmarks, lengths = nearby.pairs()
        near.append((members[number][reached], total + landmarks, lengths))
        total += len(chosen)
    rows, landmarks, lengths = map(np.concatenate, zip(*near, strict=True))
    return Atlas(
        nodes=np.concatenate(nodes),
        parts=domain.parts[np.concatenate(nodes)],
        charts=np.concatenate([scaling.widen(block, charts[-1].shape[2]) for block in charts]),
        reach=reach,
        near=tuple(Links.of(rows, landmarks, lengths, domain.graph.size)),
        rank_weights=_RANK_WEIGHTS,
    )


def _choose_landmarks(domain: Domain, count: int) -> tuple[Array, Array, Array, float]:
    """Choose landmarks by farthest-point sampling along the graph.

    Return their nodes, the matrix of path lengths between them, the total mass of the nodes nearest
    to each, and the largest distance from a node with a mass to its nearest landmark. Each node's
    mass is multiplied by the square of its `detail`, so that closely spaced landmarks weigh about
    as much as the others.
    """
    graph, candidates = domain.graph, np.flatnonzero(domain.masses)
    urgency = (domain.detail / domain.costs)[candidates]
    count = min(count, len(candidates))
    chosen, distances = np.empty(count, int), np.zeros((count, count))
    gaps, nearest = np.full(len(candidates), np.inf), np.zeros(len(candidates), int)
    steps = range(count)
    for new in ga.progress(steps, "Finding shortest paths") if count > _WORTH_A_BAR else steps:
        farthest = (gaps * urgency).argmax()
        chosen[new] = candidates[farthest]
        lengths = graph.paths(chosen[new], limit=_SEARCH * gaps[farthest])
        nearer = np.flatnonzero(lengths[candidates] < gaps)
        gaps[nearer], nearest[nearer] = lengths[candidates[nearer]], new
        if new:
            # A path that goes beyond the search's limit passes close to one of the landmarks that
            # the search did reach, so approximate it by a path through one of them.
            via = np.flatnonzero(lengths[chosen[:new]] < np.inf)
            onward = (lengths[chosen[via], None] + distances[via, :new]).min(axis=0)
            distances[new, :new] = distances[:new, new] = onward
    masses = (domain.masses * domain.detail**2)[candidates]
    return chosen, distances, np.bincount(nearest, masses, count), float(gaps.max())


def _nearest_landmarks(graph: Links, sources: Array, reach: float) -> Nearby:
    """Find each node's nearest landmarks within `reach`. `sources` holds the landmarks' nodes."""
    lengths = np.full((graph.size, len(_RANK_WEIGHTS)), reach)
    landmarks, bounds = np.full(lengths.shape, -1, np.int32), np.full(graph.size, reach)
    for landmark, source in enumerate(sources):
        shortest = graph.improve(bounds.copy(), source)
        reached = np.flatnonzero(shortest < bounds)
        longest = lengths[reached].argmax(axis=1)
        lengths[reached, longest], landmarks[reached, longest] = shortest[reached], landmark
        bounds[reached] = lengths[reached].max(axis=1)
    radii = np.sort(lengths, axis=1) @ _RANK_WEIGHTS
    return Nearby(landmarks, np.where(landmarks < 0, np.inf, lengths), radii)


def _fit_charts(xy: Array, points: Array, apart: Array, costs: Array) -> Array:
    """Fit an affine map from `xy` to the embedded `points` around each landmark.

    `apart[i, j]` is the path length from landmark `i` to landmark `j`, divided by the radius of
    `i`. The map of landmark `i` is a weighted least-squares fit to the landmarks for which that is
    less than 1. It is shrunk towards a map that multiplies all lengths by `costs[i]`.
    """
    landmark, neighbour = np.nonzero(apart < 1)
    starts = np.searchsorted(landmark, np.arange(len(xy)))
    steps, moves = xy[neighbour] - xy[landmark], points[neighbour] - points[landmark]
    steps = steps * costs[landmark, None]
    weighted = (steps * (1 - apart[landmark, neighbour, None] ** 2) ** 2)[:, :, None]
    spread = np.add.reduceat(weighted * steps[:, None, :], starts)
    response = np.add.reduceat(weighted * moves[:, None, :], starts)
    # Along a narrow channel the neighbours lie on a line, so they do not determine the slope across
    # it. Shrink the fit towards the nearest map that preserves lengths.
    left, _, right = np.linalg.svd(response, full_matrices=False)
    size = np.trace(spread, axis1=1, axis2=2)[:, None, None]
    ridge = np.where(size > 0, _RIGIDITY * size, 1.0)
    slopes = np.linalg.solve(
        spread + ridge * np.eye(xy.shape[1]), response + ridge * (left @ right)
    )
    # In a tight meander the fitted map can be very steep, and would place nearby sites far away.
    # Limit its singular values.
    left, stretch, right = np.linalg.svd(slopes, full_matrices=False)
    slopes = left * (costs[:, None] * stretch.clip(max=_MOST_STRETCH))[:, None, :] @ right
    return np.concatenate([slopes, points[:, None, :] - xy[:, None, :] @ slopes], axis=1)
