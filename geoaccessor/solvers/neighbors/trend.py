"""The trend of large data, without the inverse of their covariance matrix.

Vecchia's factor of the rows will not do: among noisy rows it takes each as news of the mean. Terms
that vary slowly are seen in even pools over all the data, in which the noise has averaged out.
Terms that vary within those are seen in groups of rows, each given all the rest.
"""

from dataclasses import dataclass

import numpy as np

from geoaccessor.common.threads import one_blas_thread, threaded
from geoaccessor.common.typing import Array
from geoaccessor.solvers.neighbors.pools import Pools, Selected
from geoaccessor.solvers.neighbors.vecchia import VecchiaSolver

# Noisy rows come in so many pools, with exact algebra. More cost the cube of their number.
_ENTRIES = 1_200
# Precise rows lose more by pooling, and suit Vecchia's factor. More cost in proportion. Slopes
# get more than a mean does, because they lean on the few outermost rows and reach far into gaps.
_FOR_A_MEAN, _FOR_SLOPES, _NEIGHBORS = 10_000, 200_000, 20
# Larger groups, and more pools round them, tell a little more and cost their cube.
_ROWS_IN_A_GROUP, _POOLS_ROUND_A_GROUP = 100, 240
# A term of whose variance the pools miss more than this share is sought in every group. Any other
# gets a few groups, in case a smooth field makes much of its small detail.
_MISSED, _FEW_GROUPS = 0.02, 12


@dataclass(frozen=True, eq=False)
class PooledWhitener:
    """Gives white combinations of the rows that tell most of what there is to know of a trend."""

    pools: Pools
    design: Array

    def whiten(self, columns: Array) -> Array:
        pools, terms = self.pools, self.design.shape[1]
        values = pools.values(np.hstack([self.design, columns]))
        rows_per_entry = len(pools.entries) / len(columns)
        overall = pools.select(pools.bounds, int(_ENTRIES * rows_per_entry))
        most = _FOR_SLOPES if terms > pools.entries.shape[1] else _FOR_A_MEAN
        overall = pools.refine(overall, int(most * rows_per_entry))

        def given_the_rest(node: int) -> Array:
            span = pools.tree.span[node]
            near = pools.select(pools.tree.box[node], _POOLS_ROUND_A_GROUP, tuple(span))
            # Reversed, the group comes last, and whitening conditions each row on those before.
            system = pools.system(Selected(*(part[::-1].copy() for part in near)))
            rows = pools.tree.order[slice(*span)]
            return system.whiten(system.values(values))[
                -np.count_nonzero(pools.entries[rows] >= 0) :
            ]

        with one_blas_thread:
            groups = threaded(given_the_rest, self._telling_groups(overall))
        white = np.vstack([self._whiten_overall(overall, values), *groups])
        # Pools and groups may tell the same news, so each combination of terms is known only as
        # well as the better of the two knows it.
        basis = np.linalg.qr(white[:, :terms])[0]
        of_pools = basis[: len(overall.node)]
        shares, combinations = np.linalg.eigh(of_pools.T @ of_pools)
        return (basis @ combinations * np.sqrt(np.maximum(shares, 1 - shares))).T @ white[:, terms:]

    def _whiten_overall(self, overall: Selected, values: Array) -> Array:
        values = values[overall.node, overall.variable]
        if len(values) <= 1.5 * _ENTRIES:
            return self.pools.system(overall).whiten(values)
        points, kernel = self.pools.as_observations(overall)
        return VecchiaSolver(points, kernel, _NEIGHBORS).factor(kernel).whiten(values)

    def _telling_groups(self, overall: Selected) -> list[int]:
        """For each term, the groups in which it differs most from what its pools say."""
        pools, nodes = self.pools, np.unique(overall.node)
        pooled = pools.values(self.design)[nodes[pools.holders(nodes)], pools.variable]
        unseen = np.square(self.design - pooled)
        groups, group_of_entry = pools.partition(_ROWS_IN_A_GROUP)
        chosen: set[int] = set()
        for missed, term in zip(unseen.T, self.design.T, strict=True):
            scores = np.bincount(group_of_entry, missed)
            best = np.argsort(-scores, kind="stable")[:_FEW_GROUPS]
            best = best[scores[best] > (1e-10 * np.abs(term).max()) ** 2]
            if len(best) and missed.mean() > _MISSED * term.var():
                return groups.tolist()
            chosen.update(groups[best].tolist())
        return sorted(chosen)
