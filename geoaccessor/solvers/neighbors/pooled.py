"""Pooled kriging: the near rows enter a kriging system singly, and the far ones in pools.

The map is cut into overlapping tiles. Each tile has one kriging system of bounded size, which
serves all its targets, and a target that lies in several tiles gets a smooth blend of their
results. Where pooling is estimated to cost a target too much accuracy, the target passes smoothly
to a system of twice the size, and so on until its variance settles.

Tiles and sizes follow from the samples and the target alone, so the map is continuous. A large
system with very many targets is applied through `solvers.tiled.skeleton`, to within its tolerance.
docs/pooled-kriging.md derives the method and lists its constants.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from geoaccessor.common import thresholds
from geoaccessor.common.threads import one_blas_thread, slices, threaded
from geoaccessor.common.typing import Array
from geoaccessor.solvers._blas import gram, inverted, multiply_rows
from geoaccessor.solvers.interface import ErrorBlock, error_blocks
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.neighbors import overlapping_tiles
from geoaccessor.solvers.neighbors._compiled_cholesky import krige
from geoaccessor.solvers.neighbors._compiled_pools import TILE_MARGIN
from geoaccessor.solvers.neighbors.pools import Pools, Selected, System
from geoaccessor.solvers.points import Points
from geoaccessor.solvers.tiled import skeleton

# The number of pools in a tile's first system. A smaller system is quicker for each target, but the
# map then needs more tiles.
_FIRST_SIZE = 260
# No system is doubled beyond this many entries. One of this size takes about a second.
_LARGEST_SIZE = 4_200
# A system that would hold at least this share of the rows holds all of them instead.
_ALL_ROWS_FROM_SHARE = 0.6
# The share of a system that the rows in a tile and its margin may fill. A larger share leaves fewer
# pools for the rest of the data.
_TILE_SHARE = 0.55
# The share of a system that a group of rows may fill in leave-one-out. It is smaller than a tile's
# share, because the group has no margin round it.
_LEFT_OUT_SHARE = 0.35
# A support is kriged whole if the rows within its radius would fill at most this share of a system.
_SUPPORT_SHARE = 0.15
# A target starts to pass to the next larger system when its estimated excess error, as a share of
# its variance, reaches the first value. At the second it has passed completely. Lower values give a
# more accurate map, from larger systems.
_EXCESS_TOLERANCE = (0.003, 0.015)
# On very large data the tolerance grows with the rows, up to this factor. The few targets that pass
# on would otherwise need very many large systems, and on such data no single gap dominates the
# map's mean error.
_MAX_TOLERANCE_FACTOR = 4.0
# The excess error is taken to be at most this share of the change in the kriging variance between
# the system of half the size and the current one.
_EXCESS_PER_VARIANCE_CHANGE = 0.5
# The number of a tile's targets that are kriged together. More of them mean fewer calls of the
# plugin, until the arrays outgrow the processor's cache.
_TARGETS_AT_ONCE = 256
# The number of first-size tiles in a thread's task. Larger tasks cost less to hand out, but share
# the work less evenly between the cores.
_TILES_PER_TASK = 8
# For error covariances, the targets are split into parts with at most this many rows in and round
# each. A higher limit keeps the covariances between targets that lie farther apart.
_MAX_ROWS_PER_PART = 800


class Solution(NamedTuple):
    """What the systems of one size give for some targets.

    Attributes
    ----------
    results
        One row for each target, with the quantities that are blended between the sizes.
    variances
        The kriging variances of the signal.
    excess_mse
        The estimate of how much finer pools could take off each variance.
    """

    results: Array
    variances: Array
    excess_mse: Array


class PooledNeighborhood:
    """A `KrigingSystem` that uses all the rows of large data, with the far ones pooled.

    If `refines` is false, every target is kriged from its first system alone, and no excess error
    is reported.
    """

    def __init__(
        self, points: Points, kernel: Kernel, has_skeletons: bool = True, refines: bool = True
    ) -> None:
        self._kernel, self.pools = kernel, Pools(points, kernel)
        self._entries, self._has_skeletons = points, has_skeletons and skeleton.suits(kernel)
        self._refines, self.jitter = refines, 0.0
        self.excess_mse = 0.0

    def prepare(self, columns: Array) -> Array:
        """Return the value that each pool has in each of the columns."""
        return self.pools.values(columns)

    def apply(self, targets: Points, prepared: Array, variance: bool = True) -> tuple[Array, Array]:
        """Return the weighted sums of the data and the kriging variances at the targets.

        The variances decide how large the systems are, so they are computed even if `variance` is
        false.
        """
        results = self._refine(targets, partial(self._krige, targets, prepared))
        return results[:, :-1], results[:, -1]

    def can_krige_whole(self, targets: Points) -> Array:
        return self.pools.search.encircle(targets, int(_SUPPORT_SHARE * _FIRST_SIZE))

    def error_covariances(
        self, a: Points, b: Points, rows: Array, columns: Array
    ) -> Iterator[ErrorBlock]:
        """Yield the covariances between the kriging errors within each group, in blocks.

        Small groups that lie close together share a system. A group that spans many rows is split
        into compact parts. Among many samples the errors at distant targets are almost
        uncorrelated, so each part is paired only with the targets of `b` near it.
        """
        pools, kernel = self.pools, self._kernel
        at_a, at_b = pools.locate(a), pools.locate(b)
        parts = [(rows, columns)]
        while parts:
            i, j = parts.pop()
            places = at_a[i]
            box = np.array([places.min(axis=(0, 1)), places.max(axis=(0, 1))])
            limit = _MAX_ROWS_PER_PART if len(i) == 1 else int(_TILE_SHARE * _FIRST_SIZE)
            count, sides = pools.count_near(box, limit), np.ptp(box, axis=0)
            along = places[..., sides.argmax()]
            if count > limit and len(i) > 1:
                parts += [(i[h], j[h]) for h in np.array_split(np.argsort(along.mean(axis=1)), 2)]
                continue
            if count > limit and (lower := along[0] < box[:, sides.argmax()].mean()).any():
                parts += [(i[:, lower], j), (i[:, ~lower], j)]
                continue
            if i.shape[1] < rows.shape[1]:
                reach = box + TILE_MARGIN * sides.max() * np.array([[-1], [1]])
                j = j[:, ((at_b[j[0]] >= reach[0]) & (at_b[j[0]] <= reach[1])).all(axis=1)]
            system = self._system(
                pools.select(box, (_FIRST_SIZE + count) * (1 if len(i) > 1 else 2))
            )

            def whiten(targets: Points, system: System = system) -> Array:
                return system.whiten(kernel.matrix(system.points, targets)).T

            if j.size:
                yield from error_blocks(kernel, whiten, a, b, i, j)

    def leave_out(self, columns: Array) -> tuple[Array, Array]:
        """Return the parts of the inverse covariance matrix that leave-one-out needs.

        The first array is `V⁻¹ columns`. The second has the shape `(entries, variables)`, and holds
        the elements of `V⁻¹` between each entry and each variable of the same row.
        """
        signal = Points.join([self._entries])
        results = self._refine(signal, partial(self._invert, self.prepare(columns)))
        return results[:, : columns.shape[1]], results[:, columns.shape[1] :]

    def _refine(self, targets: Points, solve: Callable[[int, Array], Solution]) -> Array:
        """Blend the results of ever larger systems, each solved for the targets that need it.

        `solve(size, active)` gives the solution for the targets with the indices `active`. Each
        target has a weight of 1 to spend. At every size it passes a share of its remaining weight
        on to the next, and that share rises smoothly with its estimated excess error.
        """
        floors = 1e-9 * self._kernel.reference_variances(targets) + np.finfo(float).tiny
        active, remaining = np.arange(len(targets)), np.ones(len(targets))
        tolerance_factor = np.clip(
            len(self._entries) / thresholds.STRICT_POOLING_UP_TO, 1.0, _MAX_TOLERANCE_FACTOR
        )
        previous, total = np.full(len(targets), np.inf), None
        for size in self._system_sizes:
            with one_blas_thread:
                results, variances, from_pools = solve(size, active)
            if not self._refines:
                return results
            # Finer pools add little if these pools explain little, or if the last doubling hardly
            # changed the variance. So the smaller of the two estimates counts.
            excess_mse = np.minimum(
                from_pools, _EXCESS_PER_VARIANCE_CHANGE * np.abs(previous - variances)
            )
            excess_mse *= remaining / (np.abs(variances) + floors[active])
            ramp = np.interp(
                np.log(excess_mse.clip(1e-9) / tolerance_factor),
                np.log(_EXCESS_TOLERANCE),
                (0.0, 1.0),
            )
            if size == self._system_sizes[-1]:
                ramp[:] = 0.0
                self.excess_mse = max(self.excess_mse, float(excess_mse.max()))
            passed_on = ramp**2 * (3 - 2 * ramp)
            results *= (remaining * (1 - passed_on))[:, None]
            if total is None:
                total = results
            else:
                total[active] += results
            continues = passed_on > 0
            active, previous = active[continues], variances[continues]
            remaining = (remaining * passed_on)[continues]
            if not len(active):
                break
        assert total is not None
        return total

    @cached_property
    def _system_sizes(self) -> list[int]:
        """The sizes of the systems to try, counted in pools. Each is twice the one before.

        A system that would hold most of the rows may as well hold all of them, so it gets a size
        that opens every pool.
        """
        rows, sizes = len(self.pools.entries), [_FIRST_SIZE]
        while sizes[-1] < _ALL_ROWS_FROM_SHARE * rows:
            if 2 * sizes[-1] * len(self._entries) > _LARGEST_SIZE * rows:
                return sizes
            sizes.append(2 * sizes[-1])
        return [*sizes[:-1], 2 * rows]

    @cached_property
    def _frame(self) -> Array:
        """The low and high corner of the cube that is halved into tiles.

        The centre of the samples lies a third of the way along each side, where no cut falls.
        """
        low, high = self.pools.bounds
        side = 3 * (high - low).max() or 1.0
        return (low + high) / 2 + np.array([[-1 / 3], [2 / 3]]) * side

    def _system(self, selected: Selected, targets: Points | None = None) -> System:
        """Factorise the system of the selected pools, and record the jitter that it needs."""
        system = self.pools.system(selected, targets)
        self.jitter = max(self.jitter, system.jitter)
        return system

    def _krige(self, targets: Points, values: Array, size: int, active: Array) -> Solution:
        """Krige the active targets with systems of one size, and blend the overlapping tiles.

        The results hold the weighted sums of `values`, and the variance as their last column.
        """
        pools, targets = self.pools, targets[active]
        max_count = int(_TILE_SHARE * size)
        places = pools.locate(targets).clip(*self._frame)
        count = partial(pools.count_near, limit=max_count)
        tiles = overlapping_tiles.cut(self._frame, places, count, max_count)
        boxes, counts = np.array([t.box for t in tiles]), np.array([t.rows for t in tiles])
        tile = np.arange(len(tiles)).repeat([len(t.targets) for t in tiles])
        target = np.concatenate([t.targets for t in tiles])
        weight = overlapping_tiles.blending_weights(
            boxes.take(tile, axis=0), places.take(target, axis=0)
        )
        # A tile inherits targets from the wider overlaps of the boxes that it was cut from. Those
        # beyond its own overlap have no weight, and need not be kriged.
        tile, target, weight = (x[weight > 0] for x in (tile, target, weight))
        weight /= np.bincount(target, weight)[target]
        # A tile among the samples needs only its rows and a fixed number of pools round them, so
        # its first system may be smaller than `size`.
        is_first = size == _FIRST_SIZE
        sizes = np.where(
            is_first & (counts > max_count / 3), counts + size - max_count, size
        ).tolist()
        by_tile, members = np.empty((values.shape[-1] + 2, len(tile))), targets[target]

        def fill(rows: slice) -> None:
            index = tile[rows.start]
            if self._has_skeletons and skeleton.pays(sizes[index], rows.stop - rows.start):
                system = self._system(pools.select(boxes[index], sizes[index]))
                by_tile[:, rows] = self._from_skeletons(system, values, members[rows])
                return
            first, *others = slices(rows.stop, _TARGETS_AT_ONCE, rows.start)
            system = self._system(pools.select(boxes[index], sizes[index]), members[first])
            upper, shares = system.upper, pools.excess_shares[system.selected.pool]
            white_values = system.whiten(system.values(values))
            by_tile[:, first] = krige(upper, len(upper), white_values, shares)
            for part in others:
                white = system.whiten(self._kernel.matrix(system.points, members[part]))
                by_tile[:, part] = krige(white, 0, white_values, shares)

        # A tile with very many targets is shared between threads, and each of them factorises the
        # tile's system.
        edges = np.flatnonzero(np.diff(tile, prepend=-1, append=-1)).tolist()
        tasks = [part for start, stop in pairwise(edges) for part in slices(stop, 20 * size, start)]
        batches = slices(len(tasks), _TILES_PER_TASK if is_first else 1)
        threaded(lambda batch: list(map(fill, tasks[batch])), batches)
        blended = np.column_stack([np.bincount(target, weight * row) for row in by_tile])
        blended[:, -2] = self._kernel.variances(targets) - blended[:, -2]
        return Solution(blended[:, :-1], blended[:, -2].copy(), blended[:, -1])

    def _from_skeletons(self, system: System, values: Array, targets: Points) -> Array:
        """Return the same array as the compiled `krige`, but computed by way of skeletons."""
        shares, kernel = self.pools.excess_shares[system.selected.pool], self._kernel
        whitener = inverted(np.ascontiguousarray(system.upper.T))
        white_values = whitener @ system.values(values)

        def direct(some: Points) -> skeleton.SumsAndForms:
            multiply_rows(white := kernel.matrix(some, system.points), whitener)
            squares = np.square(white)
            return skeleton.SumsAndForms(
                white @ white_values, np.column_stack([squares.sum(axis=1), squares @ shares])
            )

        forms = np.array([gram(whitener.copy()), gram(np.sqrt(shares)[:, None] * whitener)])
        sources = skeleton.Sources(system.points, whitener.T @ white_values, forms)
        return np.hstack(
            skeleton.krige_in_tiles(sources, kernel, targets, kernel.variances(targets), direct)
        ).T

    def _invert(self, values: Array, size: int, active: Array) -> Solution:
        """Compute what `leave_out` returns for the active entries, with systems of one size.

        Each entry's row of `V⁻¹` comes from a system in which the entry and the rows near it enter
        singly.
        """
        pools, entries = self.pools, self._entries
        nodes, node_of_entry = pools.partition(int(_LEFT_OUT_SHARE * size))
        columns = values.shape[-1]
        results = np.zeros((len(active), columns + pools.entries.shape[1]))
        precisions, excess = np.empty((2, len(active)))

        def fill(members: Array) -> None:
            node, wanted = nodes[node_of_entry[active[members[0]]]], active[members]
            selected = pools.select(pools.tree.box[node], size, tuple(pools.tree.span[node]))
            system = self._system(selected)
            # When an entry is left out, the other variables of its row are left out with it.
            left_out = np.flatnonzero(np.isin(entries.row[selected.entry], entries.row[wanted]))
            units, entry = np.zeros((len(selected.entry), len(left_out))), selected.entry[left_out]
            units[left_out, np.arange(len(left_out))] = 1.0
            white, order = system.whiten(units), np.argsort(entry)
            columns_wanted = order[np.searchsorted(entry[order], wanted)]
            white_values = system.whiten(system.values(values))
            sums = krige(white, 0, white_values, pools.excess_shares[selected.pool])
            results[members, :columns] = sums[:columns, columns_wanted].T
            precisions[members], excess[members] = sums[columns:, columns_wanted]
            i, j = np.nonzero(entries.row[wanted, None] == entries.row[entry])
            within = np.einsum("ki,ki->i", white[:, columns_wanted[i]], white[:, j])
            results[members[i], columns + entries.variable[entry[j]]] = within

        threaded(fill, _groups(node_of_entry[active]))
        # The other rows cannot predict a row's noise, so the excess error is judged against the
        # leave-one-out variance without that noise.
        observed = entries[active]
        noise = self._kernel.variances(observed) - self._kernel.variances(Points.join([observed]))
        return Solution(results, 1 / precisions - noise, excess / precisions**2)


def _groups(labels: Array) -> list[Array]:
    """Return an array of positions for each distinct label."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
