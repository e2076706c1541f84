"""The resistance distance, which treats each edge as a wire whose resistance is its length.

One node of each part is grounded. The resistance between two places equals the variance of the
difference between the values of a Gaussian field there. At the nodes, the field's covariance is the
inverse of the graph Laplacian. Along each edge, the field is a linear interpolation plus a Brownian
bridge (Anderes, Møller and Rasmussen 2020).
"""

from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances.network.edges import ALONG, EDGE, Edges, on_one_edge

# The number of sources solved for at a time. More cost less overhead, but each one needs memory for
# a value at every node.
_SOLVED_AT_ONCE = 16


class Circuit(NamedTuple):
    """A network, with the resistances that are computed once and kept in the state.

    Attributes
    ----------
    grounded
        The resistance from each node to the ground.
    across
        The effective resistance between the two ends of each edge, through all routes together.
    """

    edges: Edges
    grounded: Array
    across: Array

    @classmethod
    def of(cls, edges: Edges) -> Self:
        """Compute the resistances from selected entries of the inverse of the Laplacian."""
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
        """Return the resistance from each source to each target."""
        solve = _factorise(self.edges).solve
        source_weights, source_variances = self._field(sources)
        target_weights, target_variances = self._field(targets)
        table = source_variances[:, None] + target_variances
        for first in range(0, len(sources), _SOLVED_AT_ONCE):
            rows = slice(first, first + _SOLVED_AT_ONCE)
            table[rows] -= 2 * (target_weights @ solve(source_weights[rows].toarray().T)).T
        row, column, step = on_one_edge(sources, targets)
        edge = sources[row, EDGE].astype(int)
        length = self.edges.lengths[edge]
        table[row, column] = step - (step / length) ** 2 * (length - self.across[edge])
        return table.clip(0)

    def _field(self, places: Array) -> tuple[Any, Array]:
        """Return the field's sparse interpolation weights and its variances at some places."""
        edge = places[:, EDGE].astype(int)
        ends, length = self.edges.ends[edge], self.edges.lengths[edge]
        shares = np.column_stack([length - places[:, ALONG], places[:, ALONG]]) / length[:, None]
        bridge = shares.prod(axis=1) * (length - self.across[edge])
        variance = (shares * self.grounded[ends]).sum(axis=1) + bridge
        return _on_nodes(shares, ends, len(self.grounded)), variance


def _factorise(edges: Edges) -> Any:
    """Return the LU factorisation of the grounded Laplacian.

    There is no pivoting, so `U` is `L'` with its rows scaled.
    """
    signs = np.broadcast_to([1.0, -1.0], edges.ends.shape)
    incidence = _on_nodes(signs, edges.ends, len(edges.xy))
    ground = np.zeros(len(edges.xy))
    # Each part needs one link to the ground, and any will do. Giving it the conductance of the
    # shortest edge avoids a loss of precision.
    ground[np.unique(edges.parts, return_index=True)[1]] = 1 / edges.lengths.min()
    laplacian = incidence.T @ scipy.sparse.diags_array(1 / edges.lengths) @ incidence
    return scipy.sparse.linalg.splu(
        (laplacian + scipy.sparse.diags_array(ground)).tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )


def _on_nodes(entries: Array, ends: Array, nodes: int) -> Any:
    """Return a sparse matrix whose row `i` has the two `entries[i]` in the columns `ends[i]`."""
    where = np.arange(len(ends)).repeat(2), ends.ravel()
    return scipy.sparse.csr_array((entries.ravel(), where), shape=(len(ends), nodes))
