"""Schoenberg's test of a distance matrix."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from geoaccessor.common.errors import DataError
from geoaccessor.common.typing import Array


@dataclass(frozen=True, eq=False)
class Embeddability:
    """The outcome of Schoenberg's test.

    Attributes
    ----------
    euclidean
        Whether some points of a Euclidean space have exactly these distances.
    dim
        The fewest dimensions that hold those points; None where there are no such points.
    negative_type
        Whether the distances are conditionally negative definite, as the exponential needs.
    eigenvalues
        Those of `-J D² J / 2`, largest first, where `J` centres and `D²` is elementwise.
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
        Square, symmetric, finite and not negative, with zeros on its diagonal.
    tolerance
        Eigenvalues smaller than this share of the largest count as zero.

    Examples
    --------
    The corners of a square, in city blocks:

    >>> import geoaccessor as ga
    >>> found = ga.embeddability([[0, 1, 2, 1], [1, 0, 1, 2], [2, 1, 0, 1], [1, 2, 1, 0]])
    >>> found.euclidean, found.negative_type
    (False, True)
    """
    distances = _checked(matrix)
    of_squares, of_distances = _centred_spectrum(distances**2), _centred_spectrum(distances)
    euclidean = bool(of_squares[-1] >= -tolerance * of_squares[0])
    return Embeddability(
        euclidean=euclidean,
        dim=int((of_squares > tolerance * of_squares[0]).sum()) if euclidean else None,
        negative_type=euclidean or bool(of_distances[-1] >= -tolerance * of_distances[0]),
        eigenvalues=of_squares,
    )


def centred(matrix: Array) -> Array:
    """`J matrix J`: the matrix as contrasts see it."""
    return matrix - matrix.mean(axis=0) - matrix.mean(axis=1)[:, None] + matrix.mean()


def _centred_spectrum(matrix: Array) -> Array:
    return np.linalg.eigvalsh(-centred(matrix) / 2)[::-1]


def _checked(matrix: ArrayLike) -> Array:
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
