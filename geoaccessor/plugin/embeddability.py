"""Schoenberg's test of a distance matrix."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from geoaccessor.common.errors import DataError
from geoaccessor.common.typing import Array

# An edge between two almost coincident places counts as at least this share of the distance to the
# next-nearest neighbour.
_SHORTEST_EDGE_SHARE = 1e-4
# The allowance for round-off is capped at this, so that it cannot hide a larger negative
# eigenvalue.
_MOST_ROUND_OFF = 1e-5


@dataclass(frozen=True, eq=False)
class Embeddability:
    """The outcome of Schoenberg's test.

    Attributes
    ----------
    euclidean
        Whether some points of a Euclidean space have exactly these distances.
    dim
        The fewest dimensions that can hold those points, or None if there are no such points.
    negative_type
        Whether the distances are conditionally negative definite. If they are, the exponential
        covariance is valid with them.
    eigenvalues
        The eigenvalues of `-J D² J / 2`, largest first. `J` is the centring matrix, and `D²` holds
        the squared distances.
    """

    euclidean: bool
    dim: int | None
    negative_type: bool
    eigenvalues: Array


def embeddability(matrix: ArrayLike, *, tolerance: float = 1e-9) -> Embeddability:
    """Test whether a matrix of distances is Euclidean, and whether it is of negative type.

    Parameters
    ----------
    matrix
        The distances. The matrix must be square, symmetric, finite and not negative, with zeros on
        its diagonal.
    tolerance
        Eigenvalues smaller than this share of the largest count as zero. The distances between
        neighbouring places are first scaled to 1, so that one distant place cannot hide a
        violation among close ones.

    Returns
    -------
    Embeddability
        The results of both tests.

    Examples
    --------
    The corners of a square, with the Manhattan distance:

    >>> import geoaccessor as ga
    >>> result = ga.embeddability([[0, 1, 2, 1], [1, 0, 1, 2], [2, 1, 0, 1], [1, 2, 1, 0]])
    >>> result.euclidean, result.negative_type
    (False, True)
    """
    distances = _checked(matrix)
    contrasts = _spanning_contrasts(distances)
    euclidean, dim = _is_negative_definite(distances, 2, contrasts, tolerance)
    return Embeddability(
        euclidean=euclidean,
        dim=dim if euclidean else None,
        negative_type=euclidean or _is_negative_definite(distances, 1, contrasts, tolerance)[0],
        eigenvalues=np.linalg.eigvalsh(-centred(distances**2) / 2)[::-1],
    )


def centred(matrix: Array) -> Array:
    """Return the doubly centred matrix `J matrix J`, which acts like `matrix` on contrasts."""
    return matrix - matrix.mean(axis=0) - matrix.mean(axis=1)[:, None] + matrix.mean()


def _spanning_contrasts(distances: Array) -> tuple[Array, Array, Array]:
    """Return the two ends and the length of each edge of a minimum spanning tree.

    The tree is built by Prim's method. The differences along its edges are a basis of the
    contrasts.
    """
    size = len(distances)
    nearest, gap, outside = np.zeros(size, int), distances[0].copy(), np.arange(size) > 0
    for _ in range(size - 1):
        outside[point := np.where(outside, gap, np.inf).argmin()] = False
        closer = outside & (distances[point] < gap)
        nearest[closer], gap[closer] = point, distances[point, closer]
    # Measure two almost coincident places on the scale of their surroundings. Otherwise round-off
    # would dominate their contrast.
    positive = np.sort(np.where(distances > 0, distances, np.inf), axis=1)
    around = np.minimum(positive[:, min(1, size - 1)], distances.max() or 1.0)
    return np.arange(1, size), nearest[1:], np.maximum(gap, _SHORTEST_EDGE_SHARE * around)[1:]


def _is_negative_definite(
    distances: Array, power: int, contrasts: tuple[Array, Array, Array], tolerance: float
) -> tuple[bool, int]:
    """Return whether `-distances^power` is positive semi-definite on contrasts, and its rank.

    The contrasts are the edges of the spanning tree, each scaled by its own length. Centring the
    matrix instead would judge everything against the largest entry, beside which a violation among
    close places looks like round-off.
    """
    (a, b, lengths), scale = contrasts, distances.max() or 1.0
    if not len(lengths):
        return True, 0
    matrix = ((distances + distances.T) / (2 * scale)) ** power
    sizes = (lengths / scale) ** (power / 2)
    corners = [matrix[np.ix_(i, j)] for i, j in ((a, b), (b, a), (a, a), (b, b))]
    with np.errstate(all="ignore"):
        gram = ((corners[0] - corners[2]) + (corners[1] - corners[3])) / 2 / sizes / sizes[:, None]
        round_off = np.finfo(float).eps * sum(corners) / sizes / sizes[:, None]
        noise = min(np.sqrt(np.square(round_off).sum()), _MOST_ROUND_OFF)
    if not np.isfinite(gram).all():
        return False, 0
    values = np.linalg.eigvalsh(gram)
    zero = tolerance * values[-1] + noise
    return bool(values[0] >= -zero), int((values > zero).sum())


def _checked(matrix: ArrayLike) -> Array:
    """Return a distance matrix as an array of floats, or raise an error if it is not one."""
    try:
        distances = np.asarray(matrix, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"A distance matrix must hold numbers alone: {error}.") from error
    if distances.ndim != 2 or distances.shape[0] != distances.shape[1] or not distances.size:
        raise DataError(f"A distance matrix must be square, not of shape {distances.shape}.")
    if not np.isfinite(distances).all() or (distances < 0).any():
        raise DataError("A distance matrix must be finite and not negative. Correct those entries.")
    noise = 1e-9 * distances.max()
    if np.abs(distances - distances.T).max() > noise:
        raise DataError("A distance matrix must be symmetric. Average it with its transpose.")
    if distances.diagonal().max() > noise:
        raise DataError("A distance matrix must have zeros on its diagonal. Set them to zero.")
    return distances
