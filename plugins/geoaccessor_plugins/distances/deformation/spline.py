"""Thin-plate splines, in a basis in which the bending energy is a weighted sum of squares."""

from typing import NamedTuple, Self

import numpy as np
import scipy

from geoaccessor_plugins._typing import Array

# The first two basis functions are x and y, which have no bending energy.
AFFINE_TERMS = 2
# The largest number of knots. More allow finer warps, but each adds a parameter per dimension.
_MOST_KNOTS = 120
# The number of points that are evaluated at a time. More cost less overhead but more memory.
_ROWS_AT_ONCE = 4096


class Spline(NamedTuple):
    """The thin-plate spline that maps `x` to `x @ linear + kernel(x, knots) @ weights`."""

    knots: Array
    linear: Array
    weights: Array

    def __call__(self, places: Array) -> Array:
        parts = np.array_split(places, len(places) // _ROWS_AT_ONCE + 1)
        bends = [np.einsum("nk,kd->nd", kernel(part, self.knots), self.weights) for part in parts]
        return np.einsum("na,ad->nd", places, self.linear) + np.vstack(bends)

    def folded_share(self, low: Array, high: Array) -> float:
        """Return the fraction of the box from `low` to `high` in which the map is folded over.

        That is where the Jacobian determinant has its less common sign. A map into more than two
        dimensions counts as not folded.
        """
        axes = np.linspace(low, high, 81).T
        mapped = self(np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)).reshape(81, 81, -1)
        if mapped.shape[-1] > 2:
            return 0.0
        jacobian = np.linalg.det(np.stack(np.gradient(mapped, axis=(1, 0)), axis=-1))
        return float(min((jacobian <= 0).mean(), (jacobian >= 0).mean()))


class Basis(NamedTuple):
    """A basis of thin-plate splines: `x`, `y`, and then the nonlinear functions, called bends.

    The bends are orthonormal over the knots, and are ordered from the gentlest to the sharpest.
    `energy` holds the bending energy of each basis function.
    """

    knots: Array
    linear: Array
    weights: Array
    energy: Array

    @classmethod
    def on(cls, stations: Array) -> Self:
        """Build the basis, with knots at the stations or at a well-spread subset of them."""
        knots = _choose_knots(stations)
        affine = np.column_stack([np.ones(len(knots)), knots])
        free, gram = scipy.linalg.null_space(affine.T), kernel(knots, knots)
        values, vectors = np.linalg.eigh(free.T @ gram @ free)
        kept = np.flatnonzero(values > 1e-9 * values[-1])[::-1]
        size = np.sqrt(len(knots))
        weights = size * free @ vectors[:, kept] / values[kept]
        linear = -np.linalg.lstsq(affine, gram @ weights, rcond=None)[0][1:]
        return cls(
            knots,
            np.hstack([np.eye(2), linear]),
            np.hstack([np.zeros((len(knots), AFFINE_TERMS)), weights]),
            np.append(np.zeros(AFFINE_TERMS), size**2 / values[kept]),
        )

    def spline(self, coefficients: Array) -> Spline:
        """Return the spline that has the given coefficients in this basis."""
        return Spline(self.knots, self.linear @ coefficients, self.weights @ coefficients)

    def at(self, places: Array) -> Array:
        """Return the design matrix, which holds each basis function's value at each place."""
        return self.spline(np.eye(len(self.energy)))(places)


def kernel(places: Array, knots: Array) -> Array:
    """Return the thin-plate kernel `r² log r / 8π` between places and knots.

    With this scaling, `weights' kernel weights` is the bending energy.
    """
    squared = scipy.spatial.distance.cdist(places, knots, "sqeuclidean")
    return scipy.special.xlogy(squared, squared) / (16 * np.pi)


def _choose_knots(stations: Array) -> Array:
    """Return the knots: all the stations or, if there are too many, a farthest-point sample."""
    if len(stations) <= _MOST_KNOTS:
        return stations
    chosen, gaps = [], np.square(stations).sum(axis=1)
    for count in range(_MOST_KNOTS):
        chosen.append(gaps.argmax())
        to_latest = np.square(stations - stations[chosen[-1]]).sum(axis=1)
        gaps = np.minimum(gaps, to_latest) if count else to_latest
    return stations[chosen]
