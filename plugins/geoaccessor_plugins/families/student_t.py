"""The family of values whose errors have heavy tails."""

from dataclasses import dataclass

import numpy as np
from scipy import special

import geoaccessor as ga
from geoaccessor_plugins._typing import Array


@dataclass(frozen=True, kw_only=True)
class StudentT(ga.Family):
    """Values that are the field plus an error from Student's t, after any `transform`.

    A value that the others contradict gets little weight, so an outlier hardly moves the map. The
    squared scale of the t distribution is the nugget times `(df + 1) / df`, so that small errors
    get the same weight as under a Gaussian nugget. The degrees of freedom `df` are 4, unless you
    give a number or `ga.Estimate()`.
    """

    name = "student_t"
    _gives_way = True

    df: float = ga.parameter(lower=1.0, start=4.0, search=(1.0, 100.0), fixed=True)

    def log_error_density(self, errors: Array) -> Array:
        at_zero = -special.betaln(self.df / 2, 0.5) - np.log(self.df + 1) / 2
        return at_zero - (self.df + 1) / 2 * np.log1p(np.square(errors) / (self.df + 1))
