"""Pools: groups of near rows, each of which can enter a kriging system as one observation.

A pool's value is the weighted mean of its rows, and it is treated as a measurement at its most
central row. Its error variance is the noise variance of that mean, plus
`Var(mean of the field - field at the centre)`. Where this exceeds the noise of the central row
alone, a single row represents the pool instead.

In both cases the system is that of real sites with independent errors, so it is positive definite
under any valid distance. docs/pooled-kriging.md has the derivation.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geoaccessor.common.threads import slices, threaded
from geoaccessor.common.typing import Array
from geoaccessor.plugin.component import assign
from geoaccessor.plugin.structure import NUGGET
from geoaccessor.solvers.exact import factorise
from geoaccessor.solvers.kernel import BLOCK, Kernel
from geoaccessor.solvers.neighbors import _compiled_pools as compiled
from geoaccessor.solvers.neighbors._compiled_cholesky import cholesky, whiten
from geoaccessor.solvers.neighbors.metrics import Metric
from geoaccessor.solvers.neighbors.search import Search
from geoaccessor.solvers.points import Pairs, Points

# The field's variation within a pool is computed from at most this many of its rows. More rows give
# a better figure, at a cost that grows with the square of their number.
_ROWS_SAMPLED_PER_POOL = 12
# A pool is tight if the field's variance within it is less than this share of the noise variance of
# its mean. A tight pool counts as one site when tiles are cut, so a larger share gives noisy data
# larger tiles.
_TIGHT_BELOW = 0.01
# Opening a pool that enters as a mean is taken to lower a kriging variance by at most this share of
# what the pool itself explains. The share was measured against exact kriging. A higher one sends
# more targets to larger systems.
_EXCESS_SHARE_OF_MEANS = 0.12
# That share applies in full once the field's variance within the pool is this fraction of the noise
# variance of its mean. A pool with less variation gets a smaller share.
_FULL_SHARE_AT_VARIATION = 0.1
# Opening a pool that enters as a single row is taken to lower a kriging variance by at most this
# share of what that row explains. This share too was measured against exact kriging.
_EXCESS_SHARE_OF_CENTRES = 0.9
# That share applies in full to pools of at least this many rows. Smaller pools get less.
_FULL_SHARE_AT_ROWS = 16


class Selected(NamedTuple):
    """The entries of one kriging system. Each array has one element for each entry.

    Attributes
    ----------
    node
        The node of the tree that gives the entry its value and its error variance.
    variable
        The variable that the entry measures.
    entry
        The index of the observation at whose site the entry is placed.
    pool
        The node that the entry represents. It differs from `node` where a row at the pool's
        edge represents the pool.
    """

    node: Array
    variable: Array
    entry: Array
    pool: Array


class System(NamedTuple):
    """The factorised kriging system of some pools.

    `upper` starts with the upper Cholesky factor `U` of the pools' covariance matrix. If the system
    was built with targets, further columns hold `U'⁻¹` times the covariances between the pools and
    those targets.
    """

    selected: Selected
    points: Points
    upper: Array
    jitter: float

    def whiten(self, columns: Array) -> Array:
        """Return `U'⁻¹ columns`. The columns are overwritten if their layout allows it."""
        whiten(self.upper, columns := np.require(columns, float, ["C", "W"]))
        return columns

    def values(self, of_all_pools: Array) -> Array:
        """Pick this system's rows from an array that `Pools.values` returned."""
        return of_all_pools[self.selected.node, self.selected.variable]


class Pools:
    """A tree over the rows of the data, in which every node is a pool.

    A row is pooled only with rows that have the same variables, which preserves the covariances
    between their nuggets.

    Attributes
    ----------
    entries
        An array `(rows, variables)` of indices into the points, with -1 for a missing variable.
    search, locate
        The search for the nearest rows, and its function that gives points' coordinates in the
        space of the tree.
    excess_shares
        For each pool, the estimated gain from opening it, as a share of the variance that it
        explains.
    tight
        For each pool, whether the field varies so little within it that it counts as one site.
    """

    def __init__(self, points: Points, kernel: Kernel) -> None:
        self._kernel, self._signal = kernel, Points.join([points])
        self.variable = points.variable
        row = np.unique(points.row, return_inverse=True)[1]
        self.entries = np.full((row.max() + 1, int(points.variable.max()) + 1), -1)
        self.entries[row, points.variable] = np.arange(len(points))
        self._sites = self._signal[self.entries.max(axis=1)]
        self.search = Search(self._sites, Metric.of(kernel, kernel.terms))
        self.locate = self.search.locate

        known = self._by_row(np.zeros(len(points)) if points.error is None else points.error)
        nugget = np.atleast_2d(kernel.structure.nugget)[: known.shape[1], : known.shape[1]]
        self._sizes = sizes = kernel.reference_variances(points)
        unit = np.bincount(points.variable, sizes) / np.bincount(points.variable).clip(1)
        # These factors sum over a row's variables, with each variable in units of its variance.
        scales = (self.entries >= 0) / unit.clip(1e-300)
        noise = ((np.diag(nugget) + known) * scales).sum(axis=1)
        self.tree = tree = self._build_tree(1 / noise.clip(1e-12))
        self._position = np.empty(len(tree.order), dtype=int)
        self._position[tree.order] = np.arange(len(tree.order))

        def errors_of(share: Array, variances: Array) -> Array:
            return share[..., None] * nugget + variances[..., None] * np.eye(len(nugget))

        squares = compiled.means(tree, np.column_stack([np.ones(len(known)), known]), 2)
        displacement, spread = self._field_errors()
        of_mean = errors_of(squares[:, :1], squares[:, 1:]) + displacement
        of_centre = errors_of(np.ones(1), known[tree.centre])
        scales = scales[tree.centre]
        self._by_centre = np.einsum("naa,na->n", of_mean, scales) > noise[tree.centre]
        self._errors = np.where(self._by_centre[:, None, None], of_centre, of_mean)
        self._lossless = (tree.radius == 0) & ~spread.any(axis=1)
        of_centres = (
            _EXCESS_SHARE_OF_CENTRES
            * np.log(np.ptp(tree.span, axis=1).clip(max=_FULL_SHARE_AT_ROWS))
            / np.log(_FULL_SHARE_AT_ROWS)
        )
        # This is the field's variance within each pool, over the noise variance of its mean.
        within = (spread * scales).sum(axis=1).clip(0) * tree.weight
        of_means = _EXCESS_SHARE_OF_MEANS * np.sqrt(
            within.clip(max=_FULL_SHARE_AT_VARIATION) / _FULL_SHARE_AT_VARIATION
        )
        self.excess_shares = np.where(self._by_centre, of_centres, of_means)
        self.tight = (tree.radius == 0) | (within < _TIGHT_BELOW)

    @property
    def bounds(self) -> Array:
        """The low and high corner of the box round all the rows."""
        boxes = self.tree.box[: self.tree.roots]
        return np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])

    def values(self, columns: Array) -> Array:
        """Return each pool's value in each column, as an array `(nodes, variables, columns)`.

        `columns` has one row for each entry of the data.
        """
        by_row = self._by_row(columns)
        pooled = compiled.means(self.tree, by_row.reshape(len(by_row), -1), 1)
        pooled = pooled.reshape(len(pooled), *by_row.shape[1:])
        pooled[self._by_centre] = by_row[self.tree.centre[self._by_centre]]
        return pooled

    def select(self, box: Array, count: int, single: tuple[int, int] = (0, 0)) -> Selected:
        """Select about `count` pools that hold every row once, and are finest near `box`.

        `single` is a range of positions in the tree's order. Its rows are not pooled, and they come
        first in the selection.
        """
        return Selected(
            *compiled.open_near(
                self.tree, self._lossless, self._by_centre, self.entries, box, count, *single
            )
        )

    def count_near(self, box: Array, limit: int) -> int:
        """Count the rows in a box and its margin, up to just over `limit`. A tight pool is one."""
        tree = self.tree
        return int(compiled.count_near(tree.roots, tree.child, tree.box, self.tight, box, limit))

    def refine(self, even: Selected, count: int) -> Selected:
        """Return a finer selection than `even`, of up to about `count` pools.

        `even` is a selection that is equally fine everywhere. Only pools that a single row
        represents are opened further.
        """
        tree, widest = self.tree, self.tree.radius[even.pool].max()
        closed = self._lossless | (~self._by_centre & (tree.radius <= widest))
        opened = compiled.open_near(
            tree, closed, self._by_centre, self.entries, self.bounds, count, 0, 0
        )
        return Selected(*opened)

    def as_observations(self, selected: Selected) -> tuple[Points, Kernel]:
        """Return the pools as points with known error variances, and a kernel without a nugget.

        In this form any other solver can take them.
        """
        errors = self._errors[selected.node, selected.variable, selected.variable]
        points = replace(
            self._signal[selected.entry], row=np.arange(len(errors)), error=errors.clip(0)
        )
        structure = self._kernel.structure
        return points, replace(
            self._kernel, structure=assign(structure, {NUGGET: 0 * structure.nugget})
        )

    def partition(self, max_rows: int) -> tuple[Array, Array]:
        """Split the data into the largest nodes that have at most `max_rows` rows.

        Returns those nodes, and for each entry the position among them of the node that holds it.
        """
        tree = self.tree
        large = tree.span[:, 1] - tree.span[:, 0] > max_rows
        nodes = np.concatenate([np.arange(tree.roots), tree.child[large], tree.child[large] + 1])
        nodes = nodes[~large[nodes]]
        return nodes, self.holders(nodes)

    def holders(self, nodes: Array) -> Array:
        """Return, for each entry, the position in `nodes` of the node that holds it.

        The nodes must hold every row exactly once.
        """
        tree, rising = self.tree, np.argsort(self.tree.span[nodes, 0])
        of_row = rising[np.searchsorted(tree.span[nodes[rising], 1], self._position, side="right")]
        of_entry = np.empty(len(self._signal), dtype=int)
        row, variable = np.nonzero(self.entries >= 0)
        of_entry[self.entries[row, variable]] = of_row[row]
        return of_entry

    def system(self, selected: Selected, targets: Points | None = None) -> System:
        """Factorise the selected pools' matrix, and whiten their covariances with any targets."""
        points = self._signal[selected.entry]
        both = points if targets is None else Points.join([points, targets])

        def matrix() -> Array:
            values = self._kernel.upper_rows(both, len(points))
            compiled.add_errors(values, self._errors, selected.node, selected.variable)
            return values

        sizes = self._sizes[selected.entry]
        return System(selected, points, *factorise(matrix, sizes, self._kernel, cholesky))

    def _by_row(self, values: Array) -> Array:
        """Rearrange the entries' values to `(rows, variables, ...)`, with 0 for missing ones."""
        by_row = values[self.entries]
        by_row[self.entries < 0] = 0.0
        return by_row

    def _build_tree(self, weights: Array) -> compiled.PoolTree:
        """Build the tree, with one root for each combination of variables that the rows have."""
        measured = self.entries >= 0
        order = np.lexsort(measured.T)
        changes = np.flatnonzero(np.diff(measured[order], axis=0).any(axis=1)) + 1
        kind_edges = np.concatenate([[0], changes, [len(order)]])
        tree = compiled.build(self.locate(self._sites)[order], weights[order], order, kind_edges)
        if tree.roots > 1:
            # A scarce variable matters over longer distances, so its pools count as wider and are
            # opened sooner.
            scarcity = (measured * (len(measured) / measured.sum(axis=0).clip(1))).max(axis=1)
            tree.radius[:] *= scarcity[tree.centre]
        return tree

    def _field_errors(self) -> tuple[Array, Array]:
        """Compute how the field varies within each node, from a few of the node's rows.

        The first array, `(nodes, variables, variables)`, is the covariance matrix of the field's
        mean over the node minus its value at the centre. The second, `(nodes, variables)`, is the
        expected variance of the field about that mean.
        """
        tree, variables = self.tree, self.entries.shape[1]
        displacement = np.zeros((len(tree.child), variables, variables))
        spread = np.zeros((len(tree.child), variables))
        picked = np.minimum(tree.span[:, 1] - tree.span[:, 0], _ROWS_SAMPLED_PER_POOL)
        sites = self._sites[tree.order]
        weights = np.empty(len(sites))
        weights[tree.span[tree.child == 0, 0]] = tree.weight[tree.child == 0]

        def measure(nodes: Array) -> None:
            count, (start, stop) = picked[nodes[0]], tree.span[nodes].T
            spaced = start + (np.arange(count)[:, None] + 0.5) * (stop - start) / count
            rows = np.vstack([spaced.astype(int), self._position[tree.centre[nodes]]])
            shares = weights[rows[:-1]] / weights[rows[:-1]].sum(axis=0)
            contrast = np.vstack([shares, -np.ones(len(nodes))])
            members = sites[rows.ravel()]
            i, j = np.tril_indices(count + 1)
            index = np.arange(rows.size).reshape(rows.shape)
            twice, picks = np.where(i == j, 1.0, 2.0)[:, None], i < count
            for a, b in itertools.combinations_with_replacement(range(variables), 2):
                ends = members.of_variable(a), members.of_variable(b)
                values = self._kernel(Pairs(*ends, (index[i].ravel(), index[j].ravel())))
                values = values.reshape(len(i), -1)
                # The contrast's weights sum to 0, so subtracting a constant from the covariances
                # changes nothing but the round-off, which it reduces.
                values = values - values[-1]
                terms = twice * contrast[i] * contrast[j] * values
                displacement[nodes, a, b] = displacement[nodes, b, a] = terms.sum(axis=0)
                if a == b:
                    mean_variance = (shares * values[i == j][:-1]).sum(axis=0)
                    spread[nodes, a] = mean_variance - terms[picks].sum(axis=0)

        tasks = []
        for count in range(2, _ROWS_SAMPLED_PER_POOL + 1):
            nodes = np.flatnonzero(picked == count)
            tasks += [nodes[part] for part in slices(len(nodes), 4 * BLOCK // (count + 2) ** 2)]
        threaded(measure, tasks)
        return displacement, spread
