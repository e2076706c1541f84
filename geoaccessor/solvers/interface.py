"""What the likelihood and kriging ask of linear algebra.

`V` is the covariance matrix of the points, and `W` any matrix with `W'W = V⁻¹`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from geoaccessor.common.errors import InvalidModelError
from geoaccessor.common.typing import Array
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.points import Points

# Shares of the variance. A pivot under the first is round-off; the others are tried as jitter.
SMALLEST_PIVOT = 1e-9
JITTERS = (0.0, 1e-8, 1e-7, 1e-6)


def jitter_note(jitter: float) -> str:
    return (
        f"The covariance matrix was nearly singular, so a jitter of {jitter:g} times the variance "
        "was added to its diagonal. Sites are very close, or the covariance very smooth; a nugget "
        "avoids this."
    )


class NotPositiveDefinite(InvalidModelError):
    def __init__(self, kernel: Kernel) -> None:
        structure = kernel.structure
        mend = "Choose a proven pair; ga.check names some."
        if structure.proven:
            mend = (
                "Let the nugget be estimated. If a plugin is yours, try geoaccessor.testing on it."
            )
        super().__init__(
            f"The covariance matrix of {structure.covariance!r} with {structure.distance!r} is "
            f"not positive definite at these sites, so variances would be wrong. {mend}"
        )

    def __reduce__(self) -> tuple[object, ...]:
        return InvalidModelError, self.args


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Derivatives along each step from a kernel to a nearby one.

    Attributes
    ----------
    logdet
        Of `log|V|`.
    quadratic
        Of the sum of `c'V⁻¹c` over the given columns.
    information
        An estimate of Fisher's, with a last row and column for the logarithm of `V`'s scale.
    """

    logdet: Array
    quadratic: Array
    information: Array


class Factor(Protocol):
    logdet: float
    jitter: float

    def whiten(self, columns: Array) -> Array:
        """`W @ columns`."""

    def colour(self, columns: Array) -> Array:
        """`W⁻¹ @ columns`, which turns white noise into a field."""

    def solve(self, columns: Array) -> Array:
        """`V⁻¹ @ columns`."""

    def precision(self, i: Array, j: Array) -> Array:
        """Entries of `V⁻¹`."""

    def derivatives(self, nearby: Sequence[Kernel], residuals: Array, basis: Array) -> Derivatives:
        """The columns are `residuals`, and for each the trend's `basis`, with `B'V⁻¹B = I`."""


class KrigingSystem(Protocol):
    """Weights the observations to predict the signal, for a known trend."""

    jitter: float

    def prepare(self, columns: Array) -> Array:
        """Whatever `apply` needs of some columns of data."""

    def apply(self, targets: Points, prepared: Array, joint: bool) -> tuple[Array, Array]:
        """The weighted sums, and the errors' variances or, if `joint`, their covariance matrix."""


class Solver(Protocol):
    def factor(self, kernel: Kernel) -> Factor: ...
