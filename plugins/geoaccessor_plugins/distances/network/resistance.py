"""The network as wires whose resistance is their length, with one node of each part grounded.

The resistance between two places is the variance of the difference of a Gaussian field. At the
nodes its covariance is the inverse of the Laplacian, and along each edge it is linear plus a
Brownian bridge (Anderes, Møller and Rasmussen 2020).
"""

from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances.network.edges import ALONG, EDGE, Edges, on_one_edge

# More sources at a time cost less overhead, and each holds a value for every node.
_SOLVED_AT_ONCE = 16


class Circuit(NamedTuple):
    """A network, and the resistances that take long to find.

    Attributes
    ----------
    grounded
        From each node to the ground.
    across
        Between the two ends of each edge, by all routes together.
    """

    edges: Edges
    grounded: Array
    across: Array

    @classmethod
    def of(cls, edges: Edges) -> Self:
        from geoaccessor_plugins.distances.network.kernels import selected_inverse

        factors = _factorise(edges)
        lower = scipy.sparse.csc_array(scipy.sparse.tril(factors.L, -1))
        lower.eliminate_zeros()
        pivots = factors.U.diagonal()
        diagonal, lower.data = selected_inverse(lower.indptr, lower.indices, lower.data, pivots)
        first, last = np.sort(factors.perm_c[edges.ends], axis=1).T
        across = diagonal[first] + diagonal[last] - 2 * lower[last, first]
        return cls(edges, diagonal[factors.perm_c], np.where(first == last, 0.0, across))

    def resistances(self, sources: Array, targets: Array) -> Array:
        """The resistance from each source to each target."""
        solve = _factorise(self.edges).solve
        (leaving, own), (arriving, theirs) = self._field(sources), self._field(targets)
        table = own[:, None] + theirs
        for first in range(0, len(sources), _SOLVED_AT_ONCE):
            rows = slice(first, first + _SOLVED_AT_ONCE)
            table[rows] -= 2 * (arriving @ solve(leaving[rows].toarray().T)).T
        row, column, step = on_one_edge(sources, targets)
        edge = sources[row, EDGE].astype(int)
        length = self.edges.lengths[edge]
        table[row, column] = step - (step / length) ** 2 * (length - self.across[edge])
        return table.clip(0)

    def _field(self, places: Array) -> tuple[Any, Array]:
        """The field at some places: its sparse weights on the nodes, and its variance."""
        edge = places[:, EDGE].astype(int)
        ends, length = self.edges.ends[edge], self.edges.lengths[edge]
        shares = np.column_stack([length - places[:, ALONG], places[:, ALONG]]) / length[:, None]
        bridge = shares.prod(axis=1) * (length - self.across[edge])
        variance = (shares * self.grounded[ends]).sum(axis=1) + bridge
        return _on_nodes(shares, ends, len(self.grounded)), variance


def _factorise(edges: Edges) -> Any:
    """The grounded Laplacian as `L U`, without pivoting, so that `U` is `L'` scaled by rows."""
    signs = np.broadcast_to([1.0, -1.0], edges.ends.shape)
    incidence = _on_nodes(signs, edges.ends, len(edges.xy))
    ground = np.zeros(len(edges.xy))
    # Any one link to the ground will do. One as strong as the strongest edge loses no digits.
    ground[np.unique(edges.parts, return_index=True)[1]] = 1 / edges.lengths.min()
    laplacian = incidence.T @ scipy.sparse.diags_array(1 / edges.lengths) @ incidence
    return scipy.sparse.linalg.splu(
        (laplacian + scipy.sparse.diags_array(ground)).tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )


def _on_nodes(entries: Array, ends: Array, nodes: int) -> Any:
    """A sparse matrix with two entries in each row, in the columns `ends`."""
    where = np.arange(len(ends)).repeat(2), ends.ravel()
    return scipy.sparse.csr_array((entries.ravel(), where), shape=(len(ends), nodes))
