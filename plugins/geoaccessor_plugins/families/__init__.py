"""The built-in families, which model counts, proportions, amounts, limits and outliers."""

import geoaccessor as ga
from geoaccessor_plugins.families.amounts import Gamma, Tweedie
from geoaccessor_plugins.families.binomial import Binomial
from geoaccessor_plugins.families.censored import Censored
from geoaccessor_plugins.families.counts import NegativeBinomial, Poisson
from geoaccessor_plugins.families.student_t import StudentT

FAMILIES: list[type[ga.Family]] = [
    Poisson,
    NegativeBinomial,
    Binomial,
    Censored,
    Gamma,
    Tweedie,
    StudentT,
]
