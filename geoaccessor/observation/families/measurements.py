"""The measured values under a family, with what is needed to relate them to the latent field."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from geoaccessor.common.typing import Array, Rows
from geoaccessor.data.samples import Samples
from geoaccessor.observation.transforms import Transform
from geoaccessor.plugin.family import Columns, Family
from geoaccessor.plugin.hooks import hooks
from geoaccessor.solvers.kernel import Kernel

# Two extreme latent values. Under any usual link, a one-sided measurement has a probability of
# practically 1 at one of them.
_ENDS = np.array([[-30.0], [30.0]])


@dataclass(frozen=True, eq=False)
class Measurements:
    """The `n` measured values of some rows, as a family sees them.

    Attributes
    ----------
    columns
        The other columns that the family reads, such as an exposure.
    limits
        `(2, n)`: the lower and upper limit of each latent value, which are equal for an exact
        measurement. It is None for a family that has a density instead.
    base
        `(n,)`: the part of each latent value that is subtracted before the linear algebra, such as
        a batch's least-squares trend.
    unit
        A typical difference between latent values, which scales steps and tolerances.
    """

    values: Array
    columns: Columns
    limits: Array | None
    base: Array
    unit: float = 1.0

    @classmethod
    def of(cls, samples: Samples, family: Family, transform: Transform) -> Self:
        values, columns = samples.values[:, 0], samples.family_columns
        limits = None
        if (given := hooks(family).limits(values, columns)) is not None:
            limits = np.array(given, dtype=float)
            limits[np.isfinite(limits)] = transform.forward(limits[np.isfinite(limits)])
        measured = cls(values, columns, limits, np.zeros(len(values)))
        # Logarithms and log odds have no unit, and other latent values have the data's.
        if limits is None and transform.span != Transform().span:
            return measured
        return replace(
            measured,
            unit=float(np.sqrt(measured.first_guess(family, transform)[:, 1].max())) or 1.0,
        )

    def __getitem__(self, rows: Rows) -> Self:
        return replace(
            self,
            values=self.values[rows],
            columns={name: column[rows] for name, column in self.columns.items()},
            limits=None if self.limits is None else self.limits[:, rows],
            base=self.base[rows],
        )

    @property
    def is_exact(self) -> Array:
        """A mask of the rows whose latent value was measured exactly."""
        if self.limits is None:
            return np.zeros(len(self.values), dtype=bool)
        return self.limits[0] == self.limits[1]

    def uses_laplace(self, restricted: bool) -> bool:
        """Return whether Laplace's method is used, rather than expectation propagation."""
        return self.limits is None and not restricted

    def least_variance(self, kernel: Kernel) -> float:
        """Return a floor for a latent value's variance given the other rows: about the nugget."""
        return float(kernel.structure.nugget) + 1e-6 * self.unit**2

    def log_density(self, family: Family, latent: Array) -> Array:
        """Return the log density of each measurement, if its latent value is `base + latent`."""
        with np.errstate(all="ignore"):
            return family.log_density(self.base + latent, self.values, self.columns)

    def is_one_sided(self, family: Family) -> Array:
        """Mark the values that only bound the latent one, as a presence or a zero count does."""
        below, above = np.abs(self.log_density(family, _ENDS)) < 1e-6
        return below | above

    def first_guess(self, family: Family, transform: Transform) -> Array:
        """Return starting pseudo-observations and their error variances, with shape `(n, 2)`."""
        if self.limits is None:
            # Move each rate half way to the mean, as a generalised linear model does at its start,
            # so that a rate of 0 has a finite link.
            rates = hooks(family).rate(self.values, self.columns)
            guess = transform.forward((rates + rates.mean()) / 2)
        else:
            guess = transform.forward(self.values)
        variance = np.var(guess[np.isfinite(guess)]) if np.isfinite(guess).any() else 0.0
        return np.column_stack([guess, np.where(self.is_exact, 0.0, variance or 1.0)])
