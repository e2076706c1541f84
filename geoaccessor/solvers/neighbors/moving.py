"""Kriging in a moving neighbourhood, from each target's nearest observations.

Deep in a gap, the nearest observations all lie on one side of it, and the map would show a seam
where that side changes. So in gaps the weights pass smoothly to those from ever thinner, evenly
spread subsets of the data, whose nearest members surround the target. In those subsets a neighbour
also fades out as it becomes the farthest one, which keeps the weights continuous.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy

from geoaccessor.common.threads import slices, threaded
from geoaccessor.common.typing import Array
from geoaccessor.solvers.interface import ErrorBlock
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.neighbors._compiled_tree import build
from geoaccessor.solvers.neighbors.metrics import metrics
from geoaccessor.solvers.neighbors.neighborhoods import ROWS_PER_TASK, Neighborhoods
from geoaccessor.solvers.neighbors.search import Search, without_repeats
from geoaccessor.solvers.points import Pairs, Points

# A target is in a gap when its nearest neighbour is nearly as far away as its last. The threshold
# for the ratio of the two distances is the one that randomly placed samples exceed with this
# chance.
_FALSE_GAP_CHANCE = 1e-5
# The target passes to a thinner subset gradually, over this share of the way from that threshold to
# a ratio of 1.
_TRANSITION_WIDTH = 0.4
# Each subset of the data is this many times smaller than the one before.
_THINNING_FACTOR = 3
# The error covariances of small supports are computed for about this many of their nodes together.
_NODES_AT_ONCE = 256


class MovingNeighborhood:
    """A `KrigingSystem` that uses the `neighbors` nearest observations of each variable.

    With `local_mean`, each neighbourhood estimates a separate constant, which is ordinary kriging.
    """

    def __init__(self, points: Points, kernel: Kernel, neighbors: int, local_mean: bool) -> None:
        self._points, self._kernel = points, kernel
        self._neighbors, self._local_mean = neighbors, local_mean
        self.jitter = 0.0
        self.excess_mse = 0.0  # It is not estimated, because the user has chosen the neighbours.
        self._sizes = kernel.reference_variances(points)
        self._variables = np.unique(points.variable)
        self._entries = [np.flatnonzero(points.variable == v) for v in self._variables]
        (leading, _), *others = metrics(kernel, neighbors)
        self._searches = [Search(points[entries], leading) for entries in self._entries]
        self._other_searches = [
            (entries, Search(points[entries], metric), min(count, len(entries)))
            for metric, count in others
            for entries in self._entries
        ]

    def prepare(self, columns: Array) -> Array:
        return np.ascontiguousarray(columns)

    def apply(self, targets: Points, prepared: Array, variance: bool = True) -> tuple[Array, Array]:
        sums, errors = np.empty((len(targets), prepared.shape[1])), np.empty(len(targets))
        order = build(self._searches[0].locate(targets)).original

        def fill(part: slice) -> None:
            weights, errors[order[part]] = self._weigh(targets[order[part]])
            sums[order[part]] = weights @ prepared

        threaded(fill, slices(len(targets), ROWS_PER_TASK))
        return sums, errors

    def can_krige_whole(self, targets: Points) -> Array:
        return self._searches[0].encircle(targets, max(self._neighbors // 3, 1))

    def error_covariances(
        self, a: Points, b: Points, rows: Array, columns: Array
    ) -> Iterator[ErrorBlock]:
        for groups in slices(len(rows), _NODES_AT_ONCE // rows.shape[1]):
            j = columns[groups]
            of_b, used_by_b = self._errors(b[j.ravel()])
            for some in slices(rows.shape[1], ErrorBlock.ROWS):
                i = rows[groups, some]
                of_a, used_by_a = self._errors(a[i.ravel()])
                covariances = np.zeros((i.size, j.size))
                for part in slices(len(used_by_a), ErrorBlock.ROWS):
                    block = self._kernel.matrix(used_by_b, used_by_a[part])
                    covariances += of_a[:, part] @ (of_b @ block).T
                yield ErrorBlock(
                    i, j, np.einsum("grgc->grc", covariances.reshape(*i.shape, *j.shape))
                )

    def _errors(self, targets: Points) -> tuple[scipy.sparse.csc_array, Points]:
        """Express each target's kriging error as a linear combination of points.

        Returns the coefficients and the points, which are the samples in use and then the targets.
        """
        weights, _ = self._weigh(targets)
        used, columns = np.unique(weights.col, return_inverse=True)
        shape = (len(targets), len(used))
        of_samples = scipy.sparse.coo_array((-weights.data, (weights.row, columns)), shape)
        contrasts = scipy.sparse.hstack([of_samples, scipy.sparse.eye_array(len(targets))], "csc")
        return contrasts, self._points[used].followed_by(targets)

    def _weigh(self, targets: Points) -> tuple[scipy.sparse.coo_array, Array]:
        """Return the kriging weights as a sparse matrix, and the kriging variances.

        Where the weights of several subsets are blended, so are their variances. That gives an
        upper bound on the variance of the blend.
        """
        active, remaining = np.arange(len(targets)), np.ones(len(targets))
        variances, parts, level = np.zeros(len(targets)), [], 0
        while len(active):
            neighbours, noise, passed_on = self._neighbours(targets[active], level)
            stays = passed_on < 1
            rows, share = active[stays], (remaining * (1 - passed_on))[stays]
            weights, variance = self._solve(
                targets[rows], neighbours[stays], noise[stays] if level else None
            )
            variances[rows] += share * variance
            parts.append((rows, neighbours[stays].clip(0), weights * share[:, None]))
            active, remaining = active[passed_on > 0], (remaining * passed_on)[passed_on > 0]
            level += 1
        rows = np.concatenate(
            [np.repeat(rows, neighbours.shape[1]) for rows, neighbours, _ in parts]
        )
        columns, weights = (np.concatenate([part[i].ravel() for part in parts]) for i in (1, 2))
        shape = (len(targets), len(self._points))
        return scipy.sparse.coo_array((weights, (rows, columns)), shape), variances

    def _neighbours(self, targets: Points, level: int) -> tuple[Array, Array, Array]:
        """Find each target's neighbours in the subset that has been thinned `level` times.

        Returns the neighbours of all the variables, the artificial noise that fades them out, and
        the share of each target's weight that passes on to the next subset.
        """
        dim = self._kernel.structure.ndim + self._kernel.structure.needs_time
        neighbours, noise, step, can_thin = [], [], np.ones(len(targets)), False
        for index, (entries, search) in enumerate(zip(self._entries, self._searches, strict=True)):
            count = min(self._neighbors, len(entries))
            size = max(len(entries) // _THINNING_FACTOR**level, count)
            limits = np.full(len(targets), size) if level else None
            nearest, distances = search.nearest(targets, count, limits)
            neighbours.append(entries[nearest])
            noise.append(np.zeros(distances.shape))
            if level and count > 1:
                same_variable = targets.of_variable(self._variables[index])
                noise[-1] = self._fading(same_variable, neighbours[-1], distances)
            step = np.minimum(step, _depth_in_gap(distances, dim))
            can_thin |= count > 1 and size > (count if level else _THINNING_FACTOR**2 * count)
        step = np.clip(step, 0, int(can_thin))
        for entries, search, count in self._other_searches:
            neighbours.append(entries[search.nearest(targets, count)[0]])
            noise.append(np.zeros(neighbours[-1].shape))
        members = (
            without_repeats(np.hstack(neighbours))
            if self._other_searches
            else np.hstack(neighbours)
        )
        return members, np.hstack(noise), step**2 * (3 - 2 * step)

    def _fading(self, targets: Points, neighbours: Array, distances: Array) -> Array:
        """Return the artificial noise that fades neighbours out, as shares of their variance.

        It is 0 for the nearest neighbour, and practically infinite for the farthest.
        """
        nearest = self._points[neighbours[:, 0]]
        pairs = Pairs(nearest, targets, (slice(None), slice(None)))
        scale = self._kernel.semivariances(pairs).clip(0) / self._sizes[neighbours[:, 0]]
        beyond_nearest = distances - distances[:, :1]
        ramp = beyond_nearest / np.maximum(beyond_nearest[:, -1:], np.finfo(float).tiny)
        return scale[:, None] * np.square(ramp**3 / np.maximum(1 - ramp, 1e-4))

    def _solve(
        self, targets: Points, neighbours: Array, noise: Array | None
    ) -> tuple[Array, Array]:
        """Return the kriging weights of the given neighbours, and the kriging variances.

        The artificial `noise` shapes the weights, but is taken out of the variances again.
        """
        target_indices = len(self._points) + np.arange(len(targets))
        members = np.column_stack([neighbours, target_indices]).astype(np.int32)
        weights, variances = np.empty(neighbours.shape), np.empty(len(targets))
        variables = self._variables if self._local_mean else self._variables[:0]
        fetch, totals = partial(self._fetch, targets), targets.total_weights
        for group in Neighborhoods.split(members, slice(0, len(members)), fetch):
            flags = (
                self._points.variable[neighbours[group.rows]] == variables[:, None, None]
            ) * 1.0
            flags *= neighbours[group.rows] >= 0
            simple = group.regress(
                self._kernel, flags, None if noise is None else noise[group.rows]
            )
            if simple.jitter > self.jitter:
                self.jitter = simple.jitter
            # With a local mean, the weights on the target's variable must sum to the target's total
            # weight, and those on any other variable to 0. Lagrange multipliers correct the
            # simple-kriging weights by the deficit.
            deficit = (targets.variable[group.rows, None] == variables) * totals[group.rows, None]
            deficit -= np.einsum("vrk,rk->rv", flags, simple.weights)
            gram = np.einsum("vrk,wrk->rvw", flags, simple.solved)
            multipliers = np.linalg.solve(gram, deficit[..., None])[..., 0]
            weights[group.rows] = simple.weights + np.einsum(
                "vrk,rv->rk", simple.solved, multipliers
            )
            variances[group.rows] = simple.variance + (deficit * multipliers).sum(axis=1)
        if noise is not None:
            variances -= (np.square(weights) * noise * self._sizes[neighbours]).sum(axis=1)
        return weights, variances

    def _fetch(self, targets: Points, used: Array) -> Points:
        """Return the points with the indices `used`, where targets come after the observations."""
        observed = used < len(self._points)
        new = targets[used[~observed] - len(self._points)]
        places = np.where(observed, observed.cumsum(), observed.sum() + (~observed).cumsum()) - 1
        return self._points[used[observed]].followed_by(new)[places]


def _depth_in_gap(distances: Array, dim: int) -> Array:
    """Return how deep in a gap each target is, from the distances to its neighbours.

    The depth is 0 where a gap begins and 1 where it is certain. It is not clipped to that range.
    """
    begins = (1 - _FALSE_GAP_CHANCE ** (1 / max(distances.shape[1] - 1, 1))) ** (1 / dim)
    ratio = distances[:, 0] / np.maximum(distances[:, -1], np.finfo(float).tiny)
    return (ratio - begins) / (_TRANSITION_WIDTH * (1 - begins))
