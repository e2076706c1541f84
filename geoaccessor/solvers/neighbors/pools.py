"""Groups of near rows, each of which can stand in a kriging system as one observation.

A pool is the weighted mean of its rows, taken as a measurement at its most central row. Its error
variance is that of the mean's noise, plus `Var(mean of the field - field at the centre)`. Where
that is more than the central row's own noise, that row stands for the pool. Either way the system
is one of real sites, so it is positive definite under any valid distance.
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

# More rows of a pool measure its error better, and their pairs cost the square.
_ROWS_TO_MEASURE = 12
# A pool counts as one site when tiles are cut if, over all its rows, the field varies by less than
# this share of the noise. A larger share gives noisy data larger tiles.
_TIGHT = 0.01
# Opening a pool would take off a variance at most about this share of what the pool itself takes
# off, as the mean of so loose a pool, or as the centre of so many rows. Tighter and smaller ones
# get less. These were measured against exact kriging; higher ones send more targets to larger
# systems.
_OF_MEANS, _LOOSE = 0.12, 0.1
_OF_CENTRES, _LARGE = 0.9, 16


class Selected(NamedTuple):
    """A system's entries: the pool, the variable and the site's observation of each."""

    node: Array
    variable: Array
    entry: Array
    pool: Array


class System(NamedTuple):
    """Some pools, and Cholesky's factor `U` of their matrix, with white targets beside it."""

    selected: Selected
    points: Points
    upper: Array
    jitter: float

    def whiten(self, columns: Array) -> Array:
        """`U'⁻¹ columns`, in place if that can be."""
        whiten(self.upper, columns := np.require(columns, float, ["C", "W"]))
        return columns

    def values(self, of_all_pools: Array) -> Array:
        return of_all_pools[self.selected.node, self.selected.variable]


class Pools:
    """Rows pool only with rows that have the same variables, which keeps their cross nuggets."""

    def __init__(self, points: Points, kernel: Kernel) -> None:
        self._kernel, self._signal = kernel, Points.join([points])
        self.variable = points.variable
        row = np.unique(points.row, return_inverse=True)[1]
        self.entries = np.full((row.max() + 1, int(points.variable.max()) + 1), -1)
        self.entries[row, points.variable] = np.arange(len(points))
        self._sites = self._signal[self.entries.max(axis=1)]
        self.locate = Search(self._sites, Metric.of(kernel, kernel.terms)).locate

        known = self._by_row(np.zeros(len(points)) if points.error is None else points.error)
        nugget = np.atleast_2d(kernel.structure.nugget)[: known.shape[1], : known.shape[1]]
        self._sizes = sizes = kernel.reference_variances(points)
        unit = np.bincount(points.variable, sizes) / np.bincount(points.variable).clip(1)
        # Sums over a row's variables, each in units of its own variance.
        scales = (self.entries >= 0) / unit.clip(1e-300)
        noise = ((np.diag(nugget) + known) * scales).sum(axis=1)
        self.tree = tree = self._plant(1 / noise.clip(1e-12))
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
            _OF_CENTRES * np.log(np.ptp(tree.span, axis=1).clip(max=_LARGE)) / np.log(_LARGE)
        )
        # The field's variation within a pool, over all its rows, as a share of the noise.
        within = (spread * scales).sum(axis=1).clip(0) * tree.weight
        of_means = _OF_MEANS * np.sqrt(within.clip(max=_LOOSE) / _LOOSE)
        self.doubts = np.where(self._by_centre, of_centres, of_means)
        self.tight = (tree.radius == 0) | (within < _TIGHT)

    @property
    def bounds(self) -> Array:
        boxes = self.tree.box[: self.tree.roots]
        return np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])

    def values(self, columns: Array) -> Array:
        """`(nodes, variables, columns)`: what each pool measures, from a value for each entry."""
        by_row = self._by_row(columns)
        pooled = compiled.means(self.tree, by_row.reshape(len(by_row), -1), 1)
        pooled = pooled.reshape(len(pooled), *by_row.shape[1:])
        pooled[self._by_centre] = by_row[self.tree.centre[self._by_centre]]
        return pooled

    def select(self, box: Array, count: int, single: tuple[int, int] = (0, 0)) -> Selected:
        """About `count` pools, finest near a box. A span of the tree comes first, singly."""
        return Selected(
            *compiled.open_round(
                self.tree, self._lossless, self._by_centre, self.entries, box, count, *single
            )
        )

    def refine(self, even: Selected, count: int) -> Selected:
        """Open further those of an even selection that stand as single rows, up to a count."""
        tree, widest = self.tree, self.tree.radius[even.pool].max()
        closed = self._lossless | (~self._by_centre & (tree.radius <= widest))
        found = compiled.open_round(
            tree, closed, self._by_centre, self.entries, self.bounds, count, 0, 0
        )
        return Selected(*found)

    def as_observations(self, selected: Selected) -> tuple[Points, Kernel]:
        """The pools with their errors as known ones, and the kernel without its nugget."""
        errors = self._errors[selected.node, selected.variable, selected.variable]
        points = replace(
            self._signal[selected.entry], row=np.arange(len(errors)), error=errors.clip(0)
        )
        structure = self._kernel.structure
        return points, replace(
            self._kernel, structure=assign(structure, {NUGGET: 0 * structure.nugget})
        )

    def partition(self, most: int) -> tuple[Array, Array]:
        """The largest nodes of at most so many rows, and the place among them of each entry's."""
        tree = self.tree
        large = tree.span[:, 1] - tree.span[:, 0] > most
        nodes = np.concatenate([np.arange(tree.roots), tree.child[large], tree.child[large] + 1])
        nodes = nodes[~large[nodes]]
        return nodes, self.holders(nodes)

    def holders(self, nodes: Array) -> Array:
        """For each entry, which of some nodes holds it. They hold every row once."""
        tree, rising = self.tree, np.argsort(self.tree.span[nodes, 0])
        of_row = rising[np.searchsorted(tree.span[nodes[rising], 1], self._position, side="right")]
        of_entry = np.empty(len(self._signal), dtype=int)
        row, variable = np.nonzero(self.entries >= 0)
        of_entry[self.entries[row, variable]] = of_row[row]
        return of_entry

    def system(self, selected: Selected, targets: Points | None = None) -> System:
        points = self._signal[selected.entry]
        both = points if targets is None else Points.join([points, targets])

        def matrix() -> Array:
            values = self._kernel.upper_rows(both, len(points))
            compiled.add_errors(values, self._errors, selected.node, selected.variable)
            return values

        sizes = self._sizes[selected.entry]
        return System(selected, points, *factorise(matrix, sizes, self._kernel, cholesky))

    def _by_row(self, values: Array) -> Array:
        """`(rows, variables, ...)`, with 0 where a row lacks a variable."""
        by_row = values[self.entries]
        by_row[self.entries < 0] = 0.0
        return by_row

    def _plant(self, weights: Array) -> compiled.PoolTree:
        measured = self.entries >= 0
        order = np.lexsort(measured.T)
        changes = np.flatnonzero(np.diff(measured[order], axis=0).any(axis=1)) + 1
        kind_edges = np.concatenate([[0], changes, [len(order)]])
        tree = compiled.build(self.locate(self._sites), weights, order, kind_edges)
        if tree.roots > 1:
            # A scarce variable is felt farther away, so its pools count as wider and open sooner.
            scarcity = (measured * (len(measured) / measured.sum(axis=0).clip(1))).max(axis=1)
            tree.radius[:] *= scarcity[tree.centre]
        return tree

    def _field_errors(self) -> tuple[Array, Array]:
        """For each node, from a few of its rows: the covariance between variables of the field's
        mean less its value at the centre, and each variable's variance about that mean.
        """
        tree, variables = self.tree, self.entries.shape[1]
        displacement = np.zeros((len(tree.child), variables, variables))
        spread = np.zeros((len(tree.child), variables))
        picked = np.minimum(tree.span[:, 1] - tree.span[:, 0], _ROWS_TO_MEASURE)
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
                # The contrasts sum to 0, so a common level can go, which saves its round-off.
                values = values - values[-1]
                terms = twice * contrast[i] * contrast[j] * values
                displacement[nodes, a, b] = displacement[nodes, b, a] = terms.sum(axis=0)
                if a == b:
                    own = (shares * values[i == j][:-1]).sum(axis=0)
                    spread[nodes, a] = own - terms[picks].sum(axis=0)

        tasks = []
        for count in range(2, _ROWS_TO_MEASURE + 1):
            nodes = np.flatnonzero(picked == count)
            tasks += [nodes[part] for part in slices(len(nodes), 4 * BLOCK // (count + 2) ** 2)]
        threaded(measure, tasks)
        return displacement, spread
