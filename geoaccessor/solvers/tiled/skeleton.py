"""Kriging of many targets from a skeleton of the samples, one tile of targets at a time.

Seen from a small tile, the covariances of far samples vary smoothly, so those of a few skeleton
samples determine all the others: `K(far, tile) ≈ U K(skeleton, tile)`. Let `k` be a target's
covariances with the near and the skeleton samples alone, and `B` the matrix that expands those to
all the samples. Then the prediction is `(B'V⁻¹y)'k`, and the variance falls by `k'(B'V⁻¹B)k`.

Tiles are cut into quarters, and each quarter thins out the samples of its parent again. Only the
plugins' own functions are used. The results are checked against direct algebra at random targets,
and any target that may be too far off is kriged directly.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy

from geoaccessor.common.threads import one_blas_thread, slices, threaded
from geoaccessor.common.typing import Array
from geoaccessor.plugin.hooks import hooks
from geoaccessor.solvers.kernel import BLOCK, Kernel, KnownTerms
from geoaccessor.solvers.points import Pairs, Points
from geoaccessor.solvers.tiled.tiles import Tiles

# Predictions and standard errors differ from the direct ones by at most this many standard errors.
_LARGEST_ERROR = 0.01
# Each skeleton is built to a tolerance of this share of that error. The tolerance is taken at the
# targets with the smallest standard errors.
_TOLERANCE_SHARE = 0.02
# The results are checked against direct algebra at one target in every `_ONE_CHECKED_IN`, and at
# `_LEAST_CHECKED` more.
_ONE_CHECKED_IN, _LEAST_CHECKED = 200, 100
# The error at any target is assumed to be at most this many times the largest that the check finds.
_SAFETY_FACTOR = 5.0
# A skeleton is fitted to the covariances at this many of a tile's targets, which are its proxies.
_PROXIES = 64
# If a skeleton has more samples than this share of the number of proxies, it may fit those alone.
# It is then fitted again with twice as many.
_MOST_RANK_SHARE = 0.6
# The next two affect only the speed. This is the fixed cost of finding a skeleton, counted in
# evaluations of the covariance.
_COST_OF_A_SKELETON = 60_000
# One evaluation of the covariance takes as long as this many multiplications in a matrix product.
_PRODUCTS_PER_EVALUATION = 300


class SumsAndForms(NamedTuple):
    """The results at some targets: weighted sums of the data, and quadratic forms.

    Their shapes are `(targets, columns)` and `(targets, forms)`. `Sources` defines both.
    """

    sums: Array
    forms: Array


@dataclass(frozen=True, eq=False)
class Sources:
    """The samples to krige from, with the arrays that turn covariances into results.

    Below, `k` is the vector of covariances between a target and the `points`.

    Attributes
    ----------
    duals
        `(samples, columns)`: the weighted sums are `k'duals`. Before any thinning this is `V⁻¹y`.
    forms
        `(forms, samples, samples)`: symmetric matrices `M`, each of which gives a result `k'Mk`.
        The first gives the variance that the samples explain, and before any thinning it is `V⁻¹`.
    """

    points: Points
    duals: Array
    forms: Array

    def __len__(self) -> int:
        return len(self.points)

    def kriged(self, kernel: Kernel, targets: Points) -> SumsAndForms:
        result = SumsAndForms(
            *(np.empty((len(targets), n)) for n in (self.duals.shape[1], len(self.forms)))
        )
        for rows in slices(len(targets), max(BLOCK // max(len(self), 1), 256)):
            covariances = kernel.matrix(targets[rows], self.points)
            result.sums[rows] = covariances @ self.duals
            result.forms[rows] = np.einsum("fij,ij->if", covariances @ self.forms, covariances)
        return result

    def thinned(self, kept: Array, skeleton: Array, expansion: Array) -> Self:
        """Return the `kept` samples and the `skeleton`, which stands in for all the others.

        `expansion` is `U`, with a row of zeros for each kept sample.
        """
        count, moved = len(kept), self.forms @ expansion
        forms = np.empty((len(moved), *(count + len(skeleton),) * 2))
        forms[:, :count, :count] = self.forms.take(kept, axis=1).take(kept, axis=2)
        forms[:, :count, count:] = moved[:, kept]
        forms[:, count:, :count] = moved[:, kept].swapaxes(1, 2)
        forms[:, count:, count:] = expansion.T @ moved
        duals = np.vstack([self.duals[kept], expansion.T @ self.duals])
        return replace(
            self, points=self.points[np.append(kept, skeleton)], duals=duals, forms=forms
        )


def suits(kernel: Kernel) -> bool:
    """Return whether a sample's covariance is known to vary smoothly far from that sample.

    It does under a Euclidean distance or a great circle. Under city blocks or along roads it has
    kinks far away too, and a covariance that reads covariates is as rough as they are.
    """
    return all(
        (term.declarations[0].euclidean_dim or term.declarations[0].sphere_radius)
        and not hooks(term.covariance).needs_offsets
        and term.path not in kernel.extent_sample.places
        for term in kernel.terms
    )


def cost(samples: float, targets: float) -> float:
    """Return the cost of kriging `targets` from `samples`, in evaluations of the covariance."""
    return targets * samples * (1 + samples / _PRODUCTS_PER_EVALUATION)


def pays(samples: int, targets: int, variance: bool = True) -> bool:
    """Return whether tiles are likely to be quicker than direct algebra.

    Direct algebra needs half the multiplications that `cost` counts, because its factor is
    triangular. If `variance` is false, it needs none of them.
    """
    direct = targets * samples * (1 + variance * samples / _PRODUCTS_PER_EVALUATION / 2)
    checks = cost(samples, samples + targets / _ONE_CHECKED_IN) / 2
    return direct > checks + cost(100, targets) + 50 * _COST_OF_A_SKELETON


def krige_in_tiles(
    sources: Sources,
    kernel: Kernel,
    targets: Points,
    prior_variances: Array,
    direct: Callable[[Points], SumsAndForms],
) -> SumsAndForms:
    """Krige the targets, whose variances before any data are `prior_variances`.

    `direct` kriges targets without any approximation. The columns of data must be on such a scale
    that an error of a hundredth of the standard error is negligible in each.
    """
    rng = np.random.default_rng(0)
    checked = rng.integers(len(targets), size=len(targets) // _ONE_CHECKED_IN + _LEAST_CHECKED)
    exact = direct(targets[checked])
    variances = prior_variances[checked] - exact.forms[:, 0]
    if not len(variances := variances[variances > 1e-10 * prior_variances[checked]]):
        return direct(targets)
    tolerance = _TOLERANCE_SHARE * _LARGEST_ERROR * float(np.sqrt(np.quantile(variances, 0.02)))
    result = SumsAndForms(*(np.full((len(targets), part.shape[1]), np.nan) for part in exact))

    def fill(part: Array) -> None:
        for rows, thinned in thinning(sources, part):
            # Direct algebra needs half the multiplications, so it is as quick unless thinning has
            # removed many samples. Targets that stay NaN are kriged directly below.
            if len(thinned) < 0.7 * len(sources):
                result.sums[rows], result.forms[rows] = thinned.kriged(kernel, targets[rows])

    with one_blas_thread:
        thinning = _Thinning(kernel, targets, Tiles(kernel, targets), tolerance)
        threaded(fill, thinning.tiles.parts())
    of_sums = np.fmax.reduce(
        np.abs(result.sums[checked] - exact.sums), axis=None, initial=tolerance
    )
    of_variances = np.fmax.reduce(np.abs(result.forms[checked] - exact.forms)[:, 0], initial=0.0)
    # A result is kept only if the errors that the check found are negligible beside the target's
    # standard error.
    margin = _SAFETY_FACTOR / _LARGEST_ERROR
    is_sure = prior_variances - result.forms[:, 0] > max(
        np.square(margin * of_sums), margin * of_variances / 2
    )
    if len(rows := np.flatnonzero(~is_sure)):
        result.sums[rows], result.forms[rows] = direct(targets[rows])
    return result


@dataclass(frozen=True, eq=False)
class _Thinning:
    """The search for the skeletons of some targets, each with an error of about `tolerance`."""

    kernel: Kernel
    targets: Points
    tiles: Tiles
    tolerance: float

    def __call__(self, sources: Sources, rows: Array) -> Iterator[tuple[Array, Sources]]:
        """Yield the smallest tiles among some rows, each with the sources that serve it."""
        count = self._first_proxy_count(rows)
        sources = self._thinned(sources, rows, count)
        if not _thinning_pays(len(sources), len(rows) / 4, count):
            yield rows, sources
            return
        for quarter in self.tiles.quarters(rows):
            yield from self(sources, quarter)

    def _first_proxy_count(self, rows: Array) -> int:
        """Return how many proxies to try first.

        A flat tile needs the fewest. One that extends in time, or is curved by an embedding, needs
        twice as many. A tile of a volume needs four times as many.
        """
        if self.tiles.dimensions(rows) < 3:
            return _PROXIES
        return 4 * _PROXIES if self.kernel.structure.ndim == 3 else 2 * _PROXIES

    def _thinned(self, sources: Sources, rows: Array, count: int) -> Sources:
        """Return fewer sources that serve a tile, or the same ones if that does not pay."""
        while _thinning_pays(len(sources), len(rows), count):
            proxies = self.targets[self.tiles.proxies(rows, count)]
            is_kept = self.tiles.is_near(sources.points, rows, proxies)
            if is_kept.mean() > 0.7:
                break
            terms: KnownTerms = {}
            covariances = self.kernel(Pairs(proxies, sources.points), terms).T
            # A covariance that reaches 0 within the tile has a kink there, as the spherical has.
            for _, values in terms.values():
                is_nonzero = np.abs(values) > 1e-12 * np.abs(values).max()
                is_kept |= ~values.all(axis=0) & is_nonzero.any(axis=0)
            # Each sample is weighted by how far an error in its covariance can move a result.
            weights = np.maximum(
                np.sqrt(np.abs(sources.forms[0].diagonal())),
                np.abs(sources.duals).max(axis=1, initial=1e-150),
            )
            far = np.flatnonzero(~is_kept)
            skeleton, of_far = _skeleton(covariances[far], weights[far], self.tolerance)
            if len(skeleton) <= _MOST_RANK_SHARE * len(proxies):
                expansion = np.zeros((len(sources), len(skeleton)))
                expansion[far] = of_far
                return sources.thinned(np.flatnonzero(is_kept), far[skeleton], expansion)
            count *= 2
        return sources


def _thinning_pays(samples: int, targets: float, proxies: int) -> bool:
    """Return whether a skeleton is likely to save more time than it takes to find.

    The estimate assumes that thinning removes at least a third of the samples.
    """
    saved = cost(samples, targets) - cost(min(2 * samples / 3, samples / 3 + 35), targets)
    spent = _COST_OF_A_SKELETON + cost(samples, proxies) + 3 * cost(proxies, samples)
    return targets > 3 * proxies and saved > spent


def _skeleton(matrix: Array, weights: Array, tolerance: float) -> tuple[Array, Array]:
    """Return a few rows of a matrix, and `U` such that `U @ matrix[rows]` is nearly the matrix.

    The error of each column, times the `weights`, has a norm of about `tolerance`. A pivoted QR
    picks the columns that span the others, and a pivoted LU of those picks the rows.
    """
    weighted = matrix * weights[:, None]
    if not len(weighted):
        return np.empty(0, dtype=int), np.empty((0, 0))
    triangle, order = scipy.linalg.lapack.dgeqp3(np.linalg.qr(weighted, mode="r"))[:2]
    if not (rank := int((np.abs(triangle.diagonal()) > tolerance).sum())):
        return np.empty(0, dtype=int), np.empty((len(matrix), 0))
    places, lower, _ = scipy.linalg.lu(
        weighted[:, order[:rank] - 1], p_indices=True, check_finite=False
    )
    rows = np.argsort(places)[:rank]
    expansion = lower[places] @ scipy.linalg.lapack.dtrtri(lower[:rank], lower=True)[0]
    return rows, expansion * weights[rows] / weights[:, None]
