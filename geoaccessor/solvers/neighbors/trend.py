"""Generalised least squares for the trend of large data, without their inverse covariance matrix.

Vecchia's approximation on the rows themselves is not good enough here: when the rows are noisy, it
counts each of them as fresh information about the mean. Instead, trend terms that vary slowly are
estimated from even pools over all the data, in which the noise has averaged out. Terms that vary
within those pools are estimated from groups of rows, each conditioned on all the other rows.
"""

from dataclasses import dataclass

import numpy as np

from geoaccessor.common.threads import one_blas_thread, threaded
from geoaccessor.common.typing import Array
from geoaccessor.solvers.neighbors.pools import Pools, Selected
from geoaccessor.solvers.neighbors.vecchia import VecchiaSolver

# The number of entries in the even pools that cover all the data. For noisy rows these are solved
# exactly, at a cost that grows with the cube of their number.
_EVEN_ENTRIES = 1_200
# Precise rows lose more by pooling and suit Vecchia's approximation, so their pools are opened
# further, at a cost in proportion to the entries. This is the limit for a constant trend.
_MAX_ENTRIES_FOR_A_MEAN = 10_000
# The limit for any other trend is higher, because slopes depend on the few outermost rows and are
# extrapolated far into gaps.
_MAX_ENTRIES_FOR_SLOPES = 200_000
# The number of neighbours in Vecchia's approximation for those finer pools.
_VECCHIA_NEIGHBORS = 20
# The most rows in a group. Larger groups tell a little more about the trend, at a cubic cost.
_ROWS_PER_GROUP = 100
# The size of a group's system, which holds the group's rows and pools of all the others. A larger
# system also tells a little more, at a cubic cost.
_GROUP_SYSTEM_SIZE = 240
# If the even pools miss more than this share of the variance of a trend term, all groups are used.
_ALL_GROUPS_ABOVE = 0.02
# Otherwise each term gets this many groups, because under a smooth covariance even its small
# details can be informative.
_GROUPS_PER_TERM = 12


@dataclass(frozen=True, eq=False)
class PooledWhitener:
    """A `Whitener` that keeps only what the data tell about the trend terms in `design`."""

    pools: Pools
    design: Array

    def whiten(self, columns: Array) -> Array:
        """Return whitened combinations of the rows, one for each trend term.

        Least squares on these combinations approximates generalised least squares on all the rows.
        """
        pools, terms = self.pools, self.design.shape[1]
        values = pools.values(np.hstack([self.design, columns]))
        rows_per_entry = len(pools.entries) / len(columns)
        overall = pools.select(pools.bounds, int(_EVEN_ENTRIES * rows_per_entry))
        max_entries = (
            _MAX_ENTRIES_FOR_SLOPES if terms > pools.entries.shape[1] else _MAX_ENTRIES_FOR_A_MEAN
        )
        overall = pools.refine(overall, int(max_entries * rows_per_entry))

        def given_the_rest(node: int) -> Array:
            """Whiten the rows of one group, conditionally on pools of all the other rows."""
            span = pools.tree.span[node]
            near = pools.select(pools.tree.box[node], _GROUP_SYSTEM_SIZE, tuple(span))
            # Whitening conditions each row on those before it, so the order is reversed to put the
            # group last.
            system = pools.system(Selected(*(part[::-1].copy() for part in near)))
            rows = pools.tree.order[slice(*span)]
            in_group = np.count_nonzero(pools.entries[rows] >= 0)
            return system.whiten(system.values(values))[-in_group:]

        with one_blas_thread:
            groups = threaded(given_the_rest, self._informative_groups(overall))
        white = np.vstack([self._whiten_overall(overall, values), *groups])
        # The pools and the groups may carry the same information, so it must not be added up. Each
        # combination of terms gets only the information of the source that has more.
        basis = np.linalg.qr(white[:, :terms])[0]
        of_pools = basis[: len(overall.node)]
        shares, combinations = np.linalg.eigh(of_pools.T @ of_pools)
        return (basis @ combinations * np.sqrt(np.maximum(shares, 1 - shares))).T @ white[:, terms:]

    def _whiten_overall(self, overall: Selected, values: Array) -> Array:
        """Whiten the pools that cover all the data: exactly if they are few, else by Vecchia."""
        values = values[overall.node, overall.variable]
        if len(values) <= 1.5 * _EVEN_ENTRIES:
            return self.pools.system(overall).whiten(values)
        points, kernel = self.pools.as_observations(overall)
        return VecchiaSolver(points, kernel, _VECCHIA_NEIGHBORS).factor(kernel).whiten(values)

    def _informative_groups(self, overall: Selected) -> list[int]:
        """Return the groups in which some trend term differs most from its pooled values.

        If the pools miss much of any term, all groups are returned.
        """
        pools, nodes = self.pools, np.unique(overall.node)
        pooled = pools.values(self.design)[nodes[pools.holders(nodes)], pools.variable]
        unseen = np.square(self.design - pooled)
        groups, group_of_entry = pools.partition(_ROWS_PER_GROUP)
        chosen: set[int] = set()
        for missed, term in zip(unseen.T, self.design.T, strict=True):
            scores = np.bincount(group_of_entry, missed)
            best = np.argsort(-scores, kind="stable")[:_GROUPS_PER_TERM]
            best = best[scores[best] > (1e-10 * np.abs(term).max()) ** 2]
            if len(best) and missed.mean() > _ALL_GROUPS_ABOVE * term.var():
                return groups.tolist()
            chosen.update(groups[best].tolist())
        return sorted(chosen)
