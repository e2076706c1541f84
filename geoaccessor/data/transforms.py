"""Transforms of the values, and the way back from a Gaussian to the original scale."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from geoaccessor.common.errors import DataError, counted, require_choice, some
from geoaccessor.common.typing import Array
from geoaccessor.data.samples import Samples


@dataclass(frozen=True)
class Transform:
    """No transform; the others override it. Means and variances are those of Gaussians."""

    def forward(self, values: Array) -> Array:
        return values

    def inverse(self, values: Array) -> Array:
        return values

    def log_slope(self, values: Array) -> Array:
        return np.zeros_like(values)

    def quantile(self, value: Array) -> Array:
        """The quantile on the original scale that matches one on the transformed scale."""
        return self.inverse(value)

    def explodes(self, variance: Array) -> bool:
        """Whether some mean on the original scale is ruled by a far tail."""
        return False

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and variance on the original scale."""
        return mean, variance

    def hermite_terms(self, mean: Array, spread: Array) -> Array:
        """`inverse(mean + spread z)` in orthonormal Hermite polynomials, on a new last axis."""
        return np.stack(np.broadcast_arrays(mean, spread), axis=-1)


@dataclass(frozen=True)
class _Curved(Transform):
    """Moments by Gauss-Hermite quadrature, for any `inverse`."""

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        first, second = np.zeros_like(mean), np.zeros_like(mean)
        centre, spread = self.inverse(mean), np.sqrt(variance)
        for node, weight in zip(*_quadrature()[:2], strict=True):
            deviation = self.inverse(mean + node * spread) - centre
            first += weight * deviation
            second += weight * deviation**2
        return centre + first, np.maximum(second - first**2, 0.0)

    def hermite_terms(self, mean: Array, spread: Array) -> Array:
        nodes, weights, hermite = _quadrature()
        return self.inverse(mean[..., None] + spread[:, None] * nodes) * weights @ hermite


@dataclass(frozen=True)
class Log(_Curved):
    def forward(self, values: Array) -> Array:
        return np.log(values)

    def inverse(self, values: Array) -> Array:
        return np.exp(values)

    def log_slope(self, values: Array) -> Array:
        return -np.log(values)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        with np.errstate(over="ignore"):
            expected = np.exp(mean + variance / 2)
            return expected, expected**2 * np.expm1(variance)

    def explodes(self, variance: Array) -> bool:
        return bool((variance > 2 * np.log(5)).any())


@dataclass(frozen=True)
class Sqrt(_Curved):
    def forward(self, values: Array) -> Array:
        return np.sqrt(values)

    def inverse(self, values: Array) -> Array:
        return np.square(values)

    def log_slope(self, values: Array) -> Array:
        # The slope is infinite at 0, so zeros count as half of the smallest positive value.
        floor = values[values > 0].min(initial=np.inf) / 2 if (values > 0).any() else 1.0
        return -np.log(2 * np.sqrt(np.maximum(values, floor)))

    def quantile(self, value: Array) -> Array:
        return np.square(np.maximum(value, 0.0))

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return mean**2 + variance, 2 * variance * (2 * mean**2 + variance)


@dataclass(frozen=True)
class BoxCox(_Curved):
    """`((y / pivot)^exponent - 1) / exponent`. The geometric mean as pivot removes the unit."""

    exponent: float
    pivot: float

    def forward(self, values: Array) -> Array:
        logarithm = np.log(values / self.pivot)
        return np.expm1(self.exponent * logarithm) / self.exponent if self.exponent else logarithm

    def inverse(self, values: Array) -> Array:
        if not self.exponent:
            return self.pivot * np.exp(values)
        with np.errstate(divide="ignore"):
            logarithm = np.log1p(np.maximum(self.exponent * values, -1.0)) / self.exponent
        return self.pivot * np.exp(logarithm)

    def log_slope(self, values: Array) -> Array:
        return (self.exponent - 1) * np.log(values / self.pivot) - np.log(self.pivot)

    def explodes(self, variance: Array) -> bool:
        return not self.exponent and Log().explodes(variance)


TRANSFORMS: dict[str | None, type[Transform]] = {
    None: Transform,
    "log": Log,
    "sqrt": Sqrt,
    "boxcox": BoxCox,
}


def transform_name(transform: Transform) -> str | None:
    return next(name for name, cls in TRANSFORMS.items() if type(transform) is cls)


def choose_transform(name: str | None, samples: Samples) -> Transform:
    """The transform of that name, once it is sure that every value lies in its domain."""
    if name is None:
        return Transform()
    require_choice("transform", name, filter(None, TRANSFORMS))
    for column, values in zip(samples.names, samples.values.T, strict=True):
        if (outside := values < 0 if name == "sqrt" else values <= 0).any():
            kind = "negative" if name == "sqrt" else "zero or negative"
            raise DataError(
                f"transform={name!r} cannot take the {counted(outside.sum(), kind + ' value')} of "
                f"{column!r}: {some(values[outside])} at rows {samples.sites.name_rows(outside)}. "
                "Add a constant, set them to NaN, or choose another transform."
            )
    if name == "boxcox":
        return BoxCox(exponent=0.5, pivot=float(np.exp(np.nanmean(np.log(samples.values)))))
    return TRANSFORMS[name]()


@cache
def _quadrature() -> tuple[Array, Array, Array]:
    """Nodes, weights, and the orthonormal Hermite polynomials at the nodes."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    norms = np.sqrt(np.cumprod([1.0, *range(1, 21)]))
    return nodes, weights / weights.sum(), np.polynomial.hermite_e.hermevander(nodes, 20) / norms
