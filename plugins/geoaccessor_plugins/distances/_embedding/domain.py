"""The input of an embedding: a graph whose nodes have positions on the map."""

from typing import NamedTuple

import numpy as np
import scipy

from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.graphs import Links

# The bounds on the number of landmarks in a domain that has a single part. The time to embed them
# grows with the square of their number.
FEWEST_LANDMARKS, MOST_LANDMARKS = 1_000, 2_500
# Even the smallest part is allowed this many landmarks.
FEWEST_IN_A_PART = 12
# A path is a detour if it is over this many times as long as the straight line.
DETOUR = 2.0


class Domain(NamedTuple):
    """A graph to embed, and how finely to embed it.

    Attributes
    ----------
    positions, parts
        For each node, its position on the map and the separate part to which it belongs.
    masses
        For each node, the area or length that it represents. Only nodes with a positive mass can
        become landmarks.
    costs
        For each node, the length of a path per unit of length on the map.
    detail
        For each node, the factor by which the landmarks around it are to be closer together than
        usual.
    counts
        For each part, the largest number of landmarks. A part with 0 keeps its map coordinates.
    spacing
        For each part, an upper bound on the path length from a site to the nearest node that has a
        mass.
    covers_an_area
        Whether the links run in all directions, as over open water, and not just along lines such
        as roads.
    surveyed
        A mask of the nodes in the area that matters, within which the errors are measured.
    """

    graph: Links
    positions: Array
    parts: Array
    masses: Array
    costs: Array
    detail: Array
    counts: Array
    spacing: Array
    covers_an_area: bool
    surveyed: Array

    def part(self, nodes: Array) -> "Domain":
        """Return the domain of one part, given all of its nodes in order."""
        of_nodes = ("positions", "parts", "masses", "costs", "detail", "surveyed")
        subset = {name: getattr(self, name)[nodes] for name in of_nodes}
        return self._replace(graph=self.graph.within(nodes), **subset)

    def unlinked_neighbours(self) -> tuple[Array, Array]:
        """Find the pairs of nodes that are neighbours on the map, but that no short link joins.

        These are the candidates for pairs that face each other across an obstacle. Return the
        pairs, and the length that a straight path between the two nodes would have. Both nodes of a
        pair have a mass, are surveyed, and lie in the same part.
        """
        nodes, size = np.flatnonzero(self.masses * self.surveyed), self.graph.size
        tree = scipy.spatial.KDTree(self.positions[nodes])
        nearest = tree.query(tree.data, range(1, min(len(nodes), 5) + 1))[1]
        a, b = nodes.repeat(nearest.shape[1]), nodes[nearest.ravel()]
        straight = np.linalg.norm(self.positions[a] - self.positions[b], axis=1)
        straight *= np.maximum(self.costs[a], self.costs[b])
        starts, ends, lengths = self.graph
        link_numbers = scipy.sparse.csr_array((np.ones(len(ends)), ends, starts), (size, size))
        link_lengths = scipy.sparse.csr_array((lengths, ends, starts), (size, size))
        is_linked = (link_numbers[a, b] > 0) & (link_lengths[a, b] <= DETOUR * straight)
        is_kept = ~is_linked & (a != b) & (self.parts[a] == self.parts[b])
        return np.column_stack([a, b])[is_kept], straight[is_kept]


def landmark_counts(sizes: Array, vertices: int) -> Array:
    """Return the number of landmarks for each part, given the parts' areas or lengths.

    A geometry with more `vertices` has more detail, and so gets more landmarks.
    """
    return shared_out(np.clip(20 * np.sqrt(vertices), FEWEST_LANDMARKS, MOST_LANDMARKS), sizes)


def shared_out(budget: float, sizes: Array) -> Array:
    """Return a number of landmarks for each part, so that all take as long as one with `budget`.

    The work grows with the sum of the squared counts, so a count is proportional to the square root
    of the part's size.
    """
    return np.maximum(budget * np.sqrt(sizes / sizes.sum()), FEWEST_IN_A_PART).astype(int)
