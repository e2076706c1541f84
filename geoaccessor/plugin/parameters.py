"""Declaring a parameter, and saying that it is to be estimated."""

import dataclasses
import inspect
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from geoaccessor.common.errors import InvalidModelError, require_choice
from geoaccessor.plugin.priors import checked_distribution, described

Scale = Literal["linear", "log", "reciprocal"]


class Estimate(float):
    """Marks a parameter to be estimated, optionally with a start, bounds and a prior.

    Until a fit replaces it with the estimate, it behaves as a float. Its value is `start`, or the
    plugin's own starting value if no start is given.

    Parameters
    ----------
    start
        Where the search begins. By default that is chosen from the data.
    bounds
        The lowest and the highest value to consider. Either may be None. The search also keeps to
        the values for which the model is proven valid.
    prior
        A frozen `scipy.stats` distribution of the parameter, in the parameter's own unit. The
        fit then maximises the likelihood times this density. The model's `loglik` is still the
        log-likelihood without the prior.

    Examples
    --------
    >>> import geoaccessor as ga
    >>> ga.covariance("matern", smoothness=ga.Estimate(start=1.0, bounds=(0.5, 2.5)))
    matern(smoothness=Estimate(start=1.0, bounds=(0.5, 2.5)))
    """

    start: float | None
    bounds: tuple[float | None, float | None] | None
    prior: Any

    def __new__(
        cls,
        start: float | None = None,
        bounds: Sequence[float | None] | None = None,
        prior: Any = None,
    ) -> Self:
        try:
            start = None if start is None else float(start)
            ends = (None, None) if bounds is None else bounds
            low, high = (None if end is None else float(end) for end in ends)
        except (TypeError, ValueError) as error:
            raise InvalidModelError(
                f"Estimate takes a number as start and a pair of numbers as bounds, not "
                f"start={start!r}, bounds={bounds!r}."
            ) from error
        ordered = [number for number in (low, start, high) if number is not None]
        if any(map(math.isnan, ordered)) or ordered != sorted(ordered) or low == high is not None:
            raise InvalidModelError(
                f"Estimate needs rising bounds with the start between them, not start={start!r}, "
                f"bounds={bounds!r}. To fix a parameter, give a plain number."
            )
        self = super().__new__(cls, math.nan if start is None else start)
        self.start, self.bounds = start, None if bounds is None else (low, high)
        self.prior = checked_distribution(prior)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return standing_at, (float(self), self.start, self.bounds, self.prior)

    def __repr__(self) -> str:
        given = vars(self) | {"prior": self.prior and described(self.prior)}
        arguments = (f"{key}={value}" for key, value in given.items() if value is not None)
        return f"Estimate({', '.join(arguments)})"


def standing_at(
    number: float, start: float | None = None, bounds: Any = None, prior: Any = None
) -> Estimate:
    """Return an `Estimate` whose value as a float is `number`, whatever its start and bounds."""
    estimate = float.__new__(Estimate, number)
    estimate.start, estimate.bounds, estimate.prior = start, bounds, checked_distribution(prior)
    return estimate


@dataclass(frozen=True)
class Parameter:
    """A parameter's declaration. The function `parameter` explains the fields.

    `prior_or_maker` is its argument `prior`: a distribution, a function that returns one, or None.
    """

    lower: float
    upper: float
    starts: tuple[float, ...]
    search: tuple[float, float]
    scale: Scale
    unit: str
    periodic: bool
    prior_or_maker: Any = None

    @cached_property
    def prior(self) -> Any:
        given = self.prior_or_maker
        return checked_distribution(given()) if inspect.isfunction(given) else given

    def checked(self, value: Any, name: str) -> Any:
        """Return a value as a float, an `Estimate` or a covariance matrix, or raise an error.

        None means that the parameter is to be estimated. `name` is what an error calls the
        parameter.
        """
        if value is None:
            return standing_at(self.starts[0])
        if isinstance(value, Estimate):
            low, high = value.bounds or (None, None)
            if (low is not None and low > self.upper) or (high is not None and high < self.lower):
                raise InvalidModelError(f"{name} {self._limits()}, which {value!r} rules out.")
            start = self.starts[0] if value.start is None else self.checked(value.start, name)
            return standing_at(start, value.start, value.bounds, value.prior)
        if self.unit == "variance" and not isinstance(value, float) and np.ndim(value) == 2:
            return _checked_matrix(value, name)
        if isinstance(value, str | bool) or np.ndim(value) or not hasattr(value, "__float__"):
            raise InvalidModelError(
                f"{name} must be a number or ga.Estimate(...), not {value!r}. "
                "Leave it out to estimate it."
            )
        number = float(value)
        inside = self.periodic or self.lower <= number <= self.upper
        finite = math.isfinite(number) or self.scale == "reciprocal"
        if not (inside and finite) or (number == 0 and self._excludes_zero):
            raise InvalidModelError(f"{name} {self._limits()}, not {number:g}.")
        return number

    @property
    def _excludes_zero(self) -> bool:
        return self.scale != "linear" and self.unit != "variance"

    def _limits(self) -> str:
        """Return the phrase of an error message that states the allowed values."""
        above = "above" if self.lower == 0 and self._excludes_zero else "at least"
        if math.isfinite(self.upper):
            return f"must be {above} {self.lower:g} and at most {self.upper:.10g}"
        finite = "" if self.scale == "reciprocal" else "finite and "
        return f"must be {finite}{above} {self.lower:g}"


def parameter(
    *,
    lower: float = 0.0,
    upper: float = math.inf,
    start: float | Sequence[float] | None = None,
    search: tuple[float, float] | None = None,
    scale: Scale | None = None,
    unit: str = "",
    periodic: bool = False,
    fixed: bool = False,
    prior: Any = None,
) -> Any:
    """Declare a field of a plugin as a parameter, as in `shape: float = ga.parameter(upper=2.0)`.

    If the user gives the field a number, the parameter is fixed. If the user leaves it out or gives
    `ga.Estimate(...)`, a fit estimates it. Either way, the plugin's methods read it as a float.

    The field may also hold a dict that maps names to numbers or `Estimate`s, such as a coefficient
    for each covariate. Each entry is then a parameter with this declaration.

    Parameters
    ----------
    lower, upper
        The least and the greatest value that the parameter may take. Others cause an error. Unless
        the scale is linear or the parameter is a variance, 0 itself is not allowed.
    start
        The value at which the search begins. Give several if the likelihood may have several
        optima. The default is 1 if that lies strictly between the limits, and otherwise a value
        between them.
    search
        The interval in which a fit searches, which must lie within the limits. By default it is the
        whole of them. An end that the scale cannot reach, such as infinity or the logarithm of 0,
        is then cut off at a factor of 1,000 from the start, or on the linear scale at a difference
        of 1,000.
    scale
        The scale on which the optimiser moves: `"linear"`, `"log"` or `"reciprocal"`. The last lets
        the parameter reach infinity. The default is `"log"` if `lower` is positive or the limits
        are 0 and infinity, and otherwise `"linear"`.
    unit
        A label for the summary. With three of the labels, `start` and `search` are multiples of a
        size that is taken from the samples: their extent for `"distance"` and `"time"`, and their
        variance for `"variance"`. A covariance must be proportional to its one parameter of the
        unit `"variance"`. The label `"speed"` is shown as the samples' unit of length per unit of
        time.
    periodic
        Whether `upper` wraps round to `lower`, as it does for an angle.
    fixed
        Whether the parameter stays at `start` when the user leaves it out. It is then estimated
        only if the user passes `ga.Estimate()`.
    prior
        A frozen `scipy.stats` distribution, in the same multiples as `start`. Every fit that
        estimates the parameter uses it, unless the user gives another as `Estimate(prior=...)`. You
        can also pass a function that returns the distribution, so that `scipy.stats` is imported
        only when a fit needs it.
    """
    if scale is None:
        scale = "log" if lower > 0 or (lower == 0 and upper == math.inf) else "linear"
    require_choice("scale", scale, ("linear", "log", "reciprocal"))
    if start is None:
        start = 1.0 if lower < 1.0 < upper else (lower + min(upper, 3 * lower + 2)) / 2
    starts = tuple(float(number) for number in np.atleast_1d(start))
    if not all(lower <= number <= upper for number in starts):
        raise InvalidModelError(f"start={start!r} lies outside the limits {lower} to {upper}.")
    if search is None:
        far = (starts[0] - 1e3, starts[0] + 1e3)
        if scale != "linear":
            far = (starts[0] / 1e3, starts[0] * 1e3 if scale == "log" else math.inf)
        is_open = not math.isfinite(lower) or (lower == 0 and scale != "linear")
        search = (far[0] if is_open else lower, upper if math.isfinite(upper) else far[1])
    prior = prior if inspect.isfunction(prior) else checked_distribution(prior)
    declared = Parameter(lower, upper, starts, search, scale, unit, periodic, prior)
    default = starts[0] if fixed else standing_at(starts[0])
    return dataclasses.field(default=default, metadata={"parameter": declared})


def _checked_matrix(value: Any, name: str) -> Any:
    """Return a covariance matrix between variables as a read-only array, or raise an error."""
    matrix = np.array(value, dtype=float)
    square = matrix.shape[0] == matrix.shape[1] and np.isfinite(matrix).all()
    if square:
        size = np.sqrt(np.abs(np.diag(matrix)))
        size[size == 0] = 1.0
        unit = matrix / np.outer(size, size)
    if not square or not np.allclose(unit, unit.T) or np.linalg.eigvalsh(unit)[0] < -1e-10:
        raise InvalidModelError(
            f"{name} must be a symmetric, positive semi-definite matrix, not {matrix.tolist()}. "
            "Make the cross terms equal and smaller, or leave it out to estimate it."
        )
    matrix.flags.writeable = False
    return matrix
