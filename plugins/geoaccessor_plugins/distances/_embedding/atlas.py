"""Embedding a whole domain, given as a graph, so that any site can be placed in it later.

Landmarks are spread evenly along the graph and embedded. Each carries a chart: the affine map from
the plane that best fits the landmarks around it. A site takes a blend of the charts nearby, with
weights that fade smoothly with the *path length*, so nothing is borrowed from across a barrier.
"""

from typing import NamedTuple

import numpy as np

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding import scaling
from geoaccessor_plugins.distances._embedding.checks import require_array
from geoaccessor_plugins.distances._embedding.graphs import Links, groups
from geoaccessor_plugins.distances._embedding.polish import polished

# A landmark's search goes this many times as far as the nearest earlier landmark.
_SEARCH = 5.0
# A chart is used this many times as far out as any node lies from its nearest landmark.
_REACH = 2.0
# How firmly a chart is held to preserving lengths, where its neighbours say little.
_RIGIDITY = 0.03
# A chart that may stretch more fits its landmarks better, and overshoots between them.
_MOST_STRETCH = 1.5
# Fewer landmarks are done before a progress bar could be read.
_WORTH_A_BAR = 500
# Fewer belong to a pond, and there may be hundreds of those.
_WORTH_POLISHING = 100


class Atlas(NamedTuple):
    """Landmarks and their charts.

    Attributes
    ----------
    nodes, parts
        The node of the graph at which each landmark stands, and the separate part that it is in.
    charts
        Shape `(landmarks, 3, ndim)`: what `(x, y, 1)` is multiplied by. The globe adds z.
    reach
        For each part: the path length at which a landmark's weight has faded to nothing, or 0
        if it has no landmarks.
    near
        The fields of the `Links` from each node to the landmarks that reach it.
    """

    nodes: Array
    parts: Array
    charts: Array
    reach: Array
    near: tuple[Array, ...]

    def check(self, nodes: int, parts: int, ndim: int, axes: int = 2) -> None:
        count = len(self.nodes)
        require_array(self.parts, (count,), "i", 0, parts)
        require_array(self.charts, (count, axes + 1, ndim), "f")
        require_array(self.reach, (parts,), "f", 0)
        Links(*self.near).check(nodes, count)

    def place(self, xy: Array, links: Links) -> Array:
        """Embed sites, given their links to nodes. NaN in a part that has no landmarks."""
        from geoaccessor_plugins.distances._embedding.kernels import blend

        ndim = self.charts.shape[2]
        sums, scratch = np.zeros((len(xy), ndim + 1)), np.full(len(self.nodes), np.inf)
        xy = np.ascontiguousarray(xy)
        blend(
            tuple(links), tuple(self.near), self.reach[self.parts], self.charts, xy, scratch, sums
        )
        return sums[:, :-1] / np.where(sums[:, -1:] > 0, sums[:, -1:], np.nan)


def landmark_counts(sizes: Array, vertices: int) -> Array:
    """How many landmarks each separate part gets. The work grows with their sum of squares."""
    budget = np.clip(20 * np.sqrt(vertices), 1000, 2500)
    return np.maximum(budget * np.sqrt(sizes / sizes.sum()), 12).astype(int)


def chart(
    graph: Links,
    xy: Array,
    parts: Array,
    *,
    masses: Array,
    counts: Array,
    spacing: Array,
    ndim: int | None,
    polish: bool = False,
) -> Atlas:
    """Embed each separate part of a graph.

    Parameters
    ----------
    xy, parts, masses
        For each node: its place, its part, and how much of the domain it stands for. Only nodes
        with a mass become landmarks.
    counts, spacing
        For each part: the most landmarks (0 to leave it out), and how far a site may be
        from such a node.
    polish
        Whether the graph's links run in all directions, so that the charts can be tuned to them.
    """
    nothing = np.empty(0, int)
    nodes, reach, near = [nothing], np.zeros(len(counts)), [(nothing, nothing, np.empty(0))]
    charts = [np.empty((0, xy.shape[1] + 1, ndim or 2))]
    members, total = groups(parts), 0
    largest_first = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    for part in ga.progress(largest_first, "Embedding the separate parts"):
        own = members[part]
        local = graph.within(own)
        chosen, distances, pooled, gap = _spread(local, masses[own], counts[part])
        reach[part] = radius = _REACH * gap + 1.5 * spacing[part]
        points = scaling.embed(distances, pooled, ndim, least=charts[-1].shape[2])
        found = _charts(xy[own[chosen]], points, distances / radius)
        reached, landmarks, lengths = around = _surroundings(local, chosen, radius)
        if polish and len(chosen) >= _WORTH_POLISHING:
            weights = scaling.pair_weights(distances, pooled) * distances**2
            found = polished(found, local, xy[own], chosen, distances, weights, around, radius)
        charts.append(found)
        nodes.append(own[chosen])
        near.append((own[reached], total + landmarks, lengths))
        total += len(chosen)
    rows, landmarks, lengths = map(np.concatenate, zip(*near, strict=True))
    return Atlas(
        nodes=np.concatenate(nodes),
        parts=parts[np.concatenate(nodes)],
        charts=np.concatenate([scaling.widen(block, charts[-1].shape[2]) for block in charts]),
        reach=reach,
        near=tuple(Links.of(rows, landmarks, lengths, graph.size)),
    )


def _spread(graph: Links, masses: Array, count: int) -> tuple[Array, Array, Array, float]:
    """Choose landmarks, each the farthest from those before.

    Returns their nodes, their distances, the mass nearest to each, and the widest gap left.
    """
    candidates = np.flatnonzero(masses)
    count = min(count, len(candidates))
    chosen, distances = np.empty(count, int), np.zeros((count, count))
    gaps, nearest = np.full(len(candidates), np.inf), np.zeros(len(candidates), int)
    steps = range(count)
    for new in ga.progress(steps, "Finding shortest paths") if count > _WORTH_A_BAR else steps:
        farthest = gaps.argmax()
        chosen[new] = candidates[farthest]
        found = graph.paths(chosen[new], limit=_SEARCH * gaps[farthest])
        nearer = np.flatnonzero(found[candidates] < gaps)
        gaps[nearer], nearest[nearer] = found[candidates[nearer]], new
        if new:
            # A longer path passes close to one of the landmarks that the search did reach.
            via = np.flatnonzero(found[chosen[:new]] < np.inf)
            onward = (found[chosen[via], None] + distances[via, :new]).min(axis=0)
            distances[new, :new] = distances[:new, new] = onward
    return chosen, distances, np.bincount(nearest, masses[candidates], count), float(gaps.max())


def _surroundings(graph: Links, sources: Array, radius: float) -> tuple[Array, Array, Array]:
    """Each node within the radius of a source, the number of that source, and the path's length."""
    nodes, lengths = [], []
    for source in sources:
        found = graph.paths(source, limit=radius)
        nodes.append(np.flatnonzero(found < radius))
        lengths.append(found[nodes[-1]])
    numbers = np.repeat(np.arange(len(sources)), list(map(len, nodes)))
    return np.concatenate(nodes), numbers, np.concatenate(lengths)


def _charts(xy: Array, points: Array, apart: Array) -> Array:
    """Fit an affine map about each landmark, to those that are less than 1 `apart` from it."""
    own, other = np.nonzero(apart < 1)
    starts = np.searchsorted(own, np.arange(len(xy)))
    steps, moves = xy[other] - xy[own], points[other] - points[own]
    weighted = (steps * (1 - apart[own, other, None] ** 2) ** 2)[:, :, None]
    spread = np.add.reduceat(weighted * steps[:, None, :], starts)
    response = np.add.reduceat(weighted * moves[:, None, :], starts)
    # Along a narrow channel the neighbours are in a line, and leave the slope across it open.
    left, _, right = np.linalg.svd(response, full_matrices=False)
    size = np.trace(spread, axis1=1, axis2=2)[:, None, None]
    hold = np.where(size > 0, _RIGIDITY * size, 1.0)
    slopes = np.linalg.solve(spread + hold * np.eye(xy.shape[1]), response + hold * (left @ right))
    # In a tight meander the fit can be very steep, and would hurl nearby sites far away.
    left, stretch, right = np.linalg.svd(slopes, full_matrices=False)
    slopes = left * stretch.clip(max=_MOST_STRETCH)[:, None, :] @ right
    return np.concatenate([slopes, points[:, None, :] - xy[:, None, :] @ slopes], axis=1)
