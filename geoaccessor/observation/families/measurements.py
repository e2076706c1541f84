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

# Two extreme latent values, relative to the first guess so that no unit matters. Under any usual
# link, a one-sided measurement has a probability of practically 1 at one of them.
_ENDS = np.array([[-100.0], [100.0]])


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
    guess
        `(n, 2)`: the pseudo-observations to start from, and their error variances.
    base
        `(n,)`: the part of each latent value that is subtracted before the linear algebra, such as
        a batch's least-squares trend.
    unit
        A typical difference between latent values, which scales steps and tolerances.
    """

    family: Family
    values: Array
    columns: Columns
    limits: Array | None
    guess: Array
    base: Array
    unit: float = 1.0

    @classmethod
    def with_density(cls, samples: Samples, family: Family, link: Transform) -> Self:
        """Return the measurements of a family that gives each value a density."""
        values, columns = samples.values[:, 0], samples.family_columns
        # Each rate is moved half way to the mean, as a generalised linear model does at its start,
        # so that a rate of 0 has a finite link.
        rates = hooks(family).rate(values, columns)
        guess = link.forward((rates + rates.mean()) / 2)
        variance = (np.var(guess[np.isfinite(guess)]) if np.isfinite(guess).any() else 0.0) or 1.0
        # Logarithms and log odds have no unit, and other latent values have the data's.
        unit = float(np.sqrt(variance)) if link.span == Transform().span else 1.0
        pseudo = np.column_stack([guess, np.full(len(guess), variance)])
        return cls(family, values, columns, None, pseudo, np.zeros(len(values)), unit)

    @classmethod
    def with_limits(cls, samples: Samples, family: Family, limits: Array, guess: Array) -> Self:
        """Return measurements that are limits of the latent values, with a guess at those."""
        variance = float(np.var(guess)) or 1.0
        pseudo = np.column_stack([guess, np.where(limits[0] == limits[1], 0.0, variance)])
        values, columns = samples.values[:, 0], samples.family_columns
        return cls(family, values, columns, limits, pseudo, np.zeros(len(values)), variance**0.5)

    def under(self, kernel: Kernel) -> Self:
        """Return the measurements with the family's parameters as they are in a kernel."""
        return replace(self, family=kernel.structure.family or self.family)

    def __getitem__(self, rows: Rows) -> Self:
        return replace(
            self,
            values=self.values[rows],
            columns={name: column[rows] for name, column in self.columns.items()},
            limits=None if self.limits is None else self.limits[:, rows],
            guess=self.guess[rows],
            base=self.base[rows],
        )

    @property
    def is_exact(self) -> Array:
        """A mask of the rows whose latent value was measured exactly."""
        if self.limits is None:
            return np.zeros(len(self.values), dtype=bool)
        return self.limits[0] == self.limits[1]

    def least_variance(self, kernel: Kernel) -> float:
        """Return a floor for a latent value's variance given the other rows: about the nugget."""
        return float(kernel.structure.nugget) + 1e-6 * self.unit**2

    def log_density(self, latent: Array) -> Array:
        """Return the log density of each measurement, if its latent value is `base + latent`."""
        with np.errstate(all="ignore"):
            return self.family.log_density(self.base + latent, self.values, self.columns)

    @property
    def is_one_sided(self) -> Array:
        """A mask of the values that only bound the latent one, such as presences and zeros."""
        below, above = np.abs(self.log_density(self.guess[:, 0] - self.base + _ENDS)) < 1e-6
        return below | above
