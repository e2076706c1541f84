"""Simulating the distribution of an average, where its mean and variance do not determine it.

Under a transform or a link, an average is at first taken to be distributed as one back-transformed
Gaussian. That fails for a large shape in a very skewed field. Much of the variance then comes from
rare, high peaks, while the bulk of the distribution is far narrower than the variance suggests.

The failure can be detected, because the width of the bulk follows the part of the variance that is
linear in the kriging errors. Where the true linear part and that of the back-transformed Gaussian
differ, the field is simulated at the nodes instead. The draws give only the shape of the
distribution. They are shifted and scaled to the mean and the variance that kriging gave.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from geoaccessor.common.progress import progress
from geoaccessor.common.threads import slices
from geoaccessor.common.typing import Array
from geoaccessor.data.supports.supports import Supports, similar_sizes
from geoaccessor.observation.predictive import DrawnAverages, Predictive
from geoaccessor.prediction.averages import SumPredictor, usable_nodes
from geoaccessor.prediction.sums import SumKriging
from geoaccessor.prediction.target_points import TargetPoints
from geoaccessor.solvers.points import Points
from geoaccessor.targets.blocks import Blocks

# With this many draws, a probability has a standard error of under 0.008.
_DRAWS = 4_000
# The field is drawn at no more than this many nodes of a shape.
_MOST_NODES = 2_048
# The linear part of the true standard deviation may differ from the matched one by this share.
_TOLERANCE = 0.03
# The nugget is averaged out at this many points of the Gauss-Hermite rule.
_NUGGET_POINTS = 5
# The number of values that are drawn together. More take more memory.
_VALUES_AT_ONCE = 2**22


def drawn_averages(
    predictor: SumPredictor,
    blocks: Blocks,
    counts: Array,
    matched: Predictive,
    linear_variances: Array,
) -> Iterator[tuple[Array, Predictive]]:
    """Yield the rows of the blocks that need draws, a few at a time, with their distribution.

    `matched` is the back-transformed Gaussian that has each average's mean and variance. `counts`
    and `linear_variances` come from `Averages`.
    """
    fits, per_block = predictor.fits, matched.means[..., 0].size
    count = -(-_DRAWS // len(fits))

    def draws(kriging: SumKriging, served: Supports[TargetPoints], _: Array) -> Array:
        return _standard_draws(kriging, served, count, seed=fits.index(kriging.fitted))

    doubtful = np.flatnonzero(_needs_draws(matched, linear_variances))
    parts = slices(len(doubtful), _VALUES_AT_ONCE // (count * per_block))
    for rows in progress([doubtful[part] for part in parts], "Simulating"):
        some = replace(blocks[rows], twins=np.full(len(rows), -1))
        nodes, _ = usable_nodes(predictor, some, some.of_field(counts[rows].clip(max=_MOST_NODES)))
        means, variances = matched.means[..., rows], matched.variances[..., rows]
        values = means + np.sqrt(variances) * predictor.for_sums(nodes, count, draws)
        values = values.clip(*matched.transform.span).reshape(-1, *values.shape[2:])
        yield rows, DrawnAverages(means, variances, matched.transform, values)


def _needs_draws(matched: Predictive, linear_variances: Array) -> Array:
    """Mark the blocks in which the linear part of any variance differs from that of `matched`."""
    with np.errstate(all="ignore"):
        ratios = np.sqrt(linear_variances) / matched.hermite_terms()[..., 1]
    is_off = (np.abs(ratios - 1) > _TOLERANCE) & (matched.variances > 0)
    return np.asarray(is_off.reshape(-1, is_off.shape[-1]).any(axis=0))


def _standard_draws(
    kriging: SumKriging, sums: Supports[TargetPoints], count: int, seed: int
) -> Array:
    """Return standardised draws of the sums, as `(count, replicates, sums)`.

    They are standardised by the kriged mean and variance of these nodes.
    Every sum uses the same random numbers, so its draws do not depend on the other sums.
    """
    means, variances, *_ = kriging(sums, np.zeros(len(sums), dtype=bool))
    points, kriged = kriging.kriged_nodes(sums)
    spreads = kriged.spreads
    noise = np.random.default_rng(seed).standard_normal((sums.counts.max(), count), np.float32)
    offsets, shares = np.polynomial.hermite_e.hermegauss(_NUGGET_POINTS if kriging.nugget else 1)
    result = np.zeros((count, *means.shape))
    for alike in similar_sizes(sums.counts):
        size = sums.counts[alike].max()
        for part in slices(len(alike), _VALUES_AT_ONCE // (size * max(size, count))):
            nodes, weights = sums.padded(rows := alike[part])
            covariances = _error_covariances(kriging, points, kriged.trend_errors, nodes)
            errors = _square_roots(covariances) @ noise[: nodes.shape[1]]
            for replicate, (mean, spread) in enumerate(zip(kriged.means, spreads, strict=True)):
                signal = mean[nodes, None] + spread[nodes, None] * errors
                given_signal = kriging.fitted.observation.predictive(
                    signal[None], kriging.nugget * np.square(spread[None, nodes, None])
                )
                for offset, share in zip(offsets, shares / shares.sum(), strict=True):
                    sampled = weights[:, None] @ given_signal.sample(offset)
                    result[:, replicate, rows] += share * sampled[:, 0].T
    return (result - means) / np.sqrt(variances).clip(1e-150)


def _error_covariances(
    kriging: SumKriging, points: Points, trend_errors: Array, nodes: Array
) -> Array:
    """Return a covariance matrix of the kriging errors for each row of `nodes`."""
    matrices = trend_errors[nodes] @ trend_errors[nodes].swapaxes(1, 2)
    chosen, size = points[nodes.ravel()], nodes.shape[1]
    groups = np.arange(nodes.size).reshape(nodes.shape)
    for block in kriging.kriging.system.error_covariances(chosen, chosen, groups, groups):
        rows, columns = block.rows[:, :, None], block.columns[:, None]
        matrices[rows // size, rows % size, columns % size] += block.covariances
    return matrices


def _square_roots(matrices: Array) -> Array:
    """Return a factor `L` of each matrix, such that `L L'` is the matrix."""
    diagonals = np.einsum("gii->gi", matrices)
    diagonals += 1e-8 * diagonals.max(axis=1, keepdims=True)
    return np.array([_square_root(matrix) for matrix in matrices], np.float32)


def _square_root(matrix: Array) -> Array:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        # Covariances that come from several local systems need not be positive definite together.
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        return vectors * np.sqrt(values.clip(0.0))
