"""The interfaces through which the likelihood and kriging use linear algebra.

`V` is the `(n, n)` covariance matrix of the points, and `W` is any matrix with `W'W = V⁻¹`. An
argument `columns` has the shape `(n, k)`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from geoaccessor.common.errors import InvalidModelError
from geoaccessor.common.threads import slices
from geoaccessor.common.typing import Array
from geoaccessor.solvers.kernel import Kernel
from geoaccessor.solvers.points import Pairs, Points

# A Cholesky pivot below this share of the variance is round-off, and the matrix counts as singular.
SMALLEST_PIVOT = 1e-9
# These shares of the variance are added to the diagonal in turn, until the matrix factorises.
JITTERS = (0.0, 1e-8, 1e-7, 1e-6)
# An excess mean squared error up to this share of the kriging variance brings no warning. It raises
# the root mean squared error by at most 2.5%.
_TOLERABLE_EXCESS_MSE = 0.05


def jitter_note(jitter: float) -> str:
    """Return the message that a jitter was added to the diagonal of the covariance matrix."""
    return (
        f"The covariance matrix was nearly singular, so a jitter of {jitter:g} times the variance "
        "was added to its diagonal. Sites are very close, or the covariance very smooth; a nugget "
        "avoids this."
    )


def excess_mse_note(excess_mse: float) -> str | None:
    """Return the message that a map is less accurate than exact kriging, or None if barely so."""
    if excess_mse <= _TOLERABLE_EXCESS_MSE:
        return None
    return (
        "At some targets the predictions may fall short of exact kriging, with a mean squared "
        f"error up to about {excess_mse:.0%} larger: under this model very many rows matter one by "
        "one. Fit with neighbors='all' if the memory allows, or choose a rougher covariance."
    )


class NotPositiveDefinite(InvalidModelError):
    """The error for a covariance matrix that cannot be factorised, even with jitter."""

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
        # Unpickling would call `__init__` with the message, so the error travels as its base class.
        return InvalidModelError, self.args


class Derivatives(NamedTuple):
    """The derivatives of the negative log-likelihood along `k` steps from a kernel to nearby ones.

    Each derivative is per whole step: it is not divided by the change in any parameter.

    Attributes
    ----------
    gradient
        `(k,)`: the change in `(log|V| + Σ c'V⁻¹c) / 2`, summed over the replicates. The inner sum
        is over the columns `c` that `Factor.derivatives` describes.
    information
        `(k + 1, k + 1)`: an estimate of the Fisher information. The last row and column are for
        the logarithm of a factor that scales all of `V`.
    """

    gradient: Array
    information: Array


class Whitener(Protocol):
    """An object that decorrelates data, which is all that generalised least squares needs."""

    def whiten(self, columns: Array) -> Array:
        """Return `W @ columns`."""


class Factor(Whitener, Protocol):
    """A factorisation of `V`, exact or approximate, from which the likelihood is computed.

    Attributes
    ----------
    logdet
        The log-determinant `log|V|`.
    jitter
        The share of the variance that had to be added to the diagonal, which is usually 0.
    """

    logdet: float
    jitter: float

    def solve(self, columns: Array) -> Array:
        """Return `V⁻¹ @ columns`."""

    def precision(self, i: Array, j: Array) -> Array:
        """Return the entries `V⁻¹[i, j]`, for two arrays of indices."""

    def derivatives(
        self, nearby: Sequence[Kernel], residuals: Array, basis: Array, skew: Array | None = None
    ) -> Derivatives:
        """Return the gradient and the information along the step to each kernel in `nearby`.

        `residuals` has one column for each replicate. `basis` is a matrix `B` that spans the trend,
        with `B'V⁻¹B = I`; under ML it has no columns. A replicate's columns `c` are its residuals
        and those of `B`, which give the derivative of the restricted likelihood's `log|X'V⁻¹X|`.

        If the column `skew` is given, the gradient also includes the change in
        `-skew'V⁻¹ residuals`. Laplace's approximation needs that term, because the mode of the
        latent values moves with the parameters.
        """


class Inverse(Whitener, Protocol):
    """The operations with `V⁻¹` that the trend and leave-one-out cross-validation need.

    Unlike a `Factor`, an inverse has no determinant, so it cannot give a likelihood.
    """

    @property
    def excess_mse(self) -> float:
        """The largest estimate so far of the mean squared difference from exact kriging.

        It is a share of the exact kriging variance.
        """

    def solve_with_entries(self, columns: Array, i: Array, j: Array) -> tuple[Array, Array]:
        """Return `V⁻¹ @ columns`, and the entries `i, j` of `V⁻¹`.

        Unless the algebra is exact, each `i` and its `j` must belong to the same observation.
        """


@dataclass(frozen=True, eq=False)
class FactorInverse:
    """An `Inverse` that passes its work on to a `Factor`."""

    factor: Factor
    excess_mse: float = 0.0

    def whiten(self, columns: Array) -> Array:
        return self.factor.whiten(columns)

    def solve_with_entries(self, columns: Array, i: Array, j: Array) -> tuple[Array, Array]:
        return self.factor.solve(columns), self.factor.precision(i, j)


@dataclass(frozen=True, eq=False)
class ErrorBlock:
    """Blocks of the matrix of covariances between the kriging errors at two sets of targets.

    Attributes
    ----------
    rows, columns
        `(blocks, r)` and `(blocks, c)`: the positions of each block's targets in the two sets.
    covariances
        The blocks themselves, of shape `(blocks, r, c)`.
    """

    # The number of rows to compute at a time. More of them make BLAS faster, and the block larger.
    ROWS: ClassVar[int] = 1024

    rows: Array
    columns: Array
    covariances: Array


def error_blocks(
    kernel: Kernel,
    whiten: Callable[[Points], Array],
    a: Points,
    b: Points,
    rows: Array,
    columns: Array,
    signs: Array | float = 1.0,
) -> Iterator[ErrorBlock]:
    """Yield the error covariances between `a[rows[g]]` and `b[columns[g]]`, for each group `g`.

    `whiten` returns a row for each target. For two targets with the rows `u` and `v`, the part of
    their covariance that the data explain is `Σ signs u v`.
    """
    is_symmetric = a is b and np.array_equal(rows, columns)
    for groups in slices(len(rows), ErrorBlock.ROWS // rows.shape[1]):
        j = columns[groups]
        white_b = whiten(b[j.ravel()]).reshape(*j.shape, -1)
        for part in slices(rows.shape[1], ErrorBlock.ROWS):
            i = rows[groups, part]
            white_a = white_b[:, part] if is_symmetric else whiten(a[i.ravel()])
            explained = (white_a * signs).reshape(*i.shape, -1) @ white_b.swapaxes(1, 2)
            if len(i) == 1:
                prior = kernel.matrix(a[i[0]], b[j[0]])
            else:
                prior = kernel(Pairs(a, b, (i.T[:, None], j.T[None]))).transpose(2, 0, 1)
            yield ErrorBlock(i, j, prior - explained)


class KrigingSystem(Protocol):
    """A system that weights the observations to predict the signal, taking the trend as known.

    Attributes
    ----------
    jitter
        The largest jitter that any target has needed so far, as a share of the variance.
    excess_mse
        The largest estimate so far of a mean squared difference from exact kriging that the system
        could not reduce, as a share of the kriging variance.
    """

    jitter: float
    excess_mse: float

    def prepare(self, columns: Array) -> Array:
        """Convert columns of data to the form that `apply` takes, once for all the targets."""

    def apply(self, targets: Points, prepared: Array, variance: bool = True) -> tuple[Array, Array]:
        """Return the weighted sums of the prepared columns, and the kriging variances.

        Their shapes are `(targets, k)` and `(targets,)`. If `variance` is false, the system may
        skip the variances and return zeros.
        """

    def can_krige_whole(self, targets: Points) -> Array:
        """Return a mask of the supports that `apply` can krige as single targets.

        The others are wider than the system's neighbourhood, and must be kriged node by node.
        """

    def error_covariances(
        self, a: Points, b: Points, rows: Array, columns: Array
    ) -> Iterator[ErrorBlock]:
        """Yield the covariances between the errors at `a[rows[g]]` and at `b[columns[g]]`.

        Each `g` is a group, such as the nodes of one support. Entries that are in no block count
        as 0.
        """


class NoWeights:
    """The `KrigingSystem` of a field that is 0 everywhere, which leaves only the trend."""

    jitter = excess_mse = 0.0

    def prepare(self, columns: Array) -> Array:
        return columns

    def apply(self, targets: Points, prepared: Array, variance: bool = True) -> tuple[Array, Array]:
        return np.zeros((len(targets), prepared.shape[1])), np.zeros(len(targets))

    def can_krige_whole(self, targets: Points) -> Array:
        return np.ones(len(targets), dtype=bool)

    def error_covariances(
        self, a: Points, b: Points, rows: Array, columns: Array
    ) -> Iterator[ErrorBlock]:
        return iter(())


class Solver(Protocol):
    """An object that factorises the covariance matrix of a fixed set of points.

    It serves any kernel of the same form, that is, with the same terms and other parameter values.
    A search can thus reuse work such as finding neighbours. `is_exact` says whether its factors are
    free of approximation.
    """

    is_exact: ClassVar[bool]

    def factor(self, kernel: Kernel) -> Factor:
        """Factorise the covariance matrix of the solver's points under `kernel`."""

    def vecchia_kl(self, kernel: Kernel) -> float:
        """Return how far the approximate log-likelihood is expected to lie under the exact one.

        This is the Kullback-Leibler divergence of Vecchia's approximation. It is 0 if `is_exact`.
        """
