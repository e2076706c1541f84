"""The built-in covariances, one to a module."""

import geoaccessor as ga
from geoaccessor_plugins.covariances.cauchy import Cauchy
from geoaccessor_plugins.covariances.convolution import Convolution
from geoaccessor_plugins.covariances.effects.basis import Basis
from geoaccessor_plugins.covariances.effects.group import Group
from geoaccessor_plugins.covariances.effects.predictors import Predictors
from geoaccessor_plugins.covariances.exponential import Exponential
from geoaccessor_plugins.covariances.gaussian import Gaussian
from geoaccessor_plugins.covariances.matern import Matern
from geoaccessor_plugins.covariances.power import Power
from geoaccessor_plugins.covariances.powered_exponential import PoweredExponential
from geoaccessor_plugins.covariances.rational_quadratic import RationalQuadratic
from geoaccessor_plugins.covariances.space_time.bernstein import Bernstein
from geoaccessor_plugins.covariances.space_time.gneiting import Gneiting
from geoaccessor_plugins.covariances.space_time.porcu import Porcu
from geoaccessor_plugins.covariances.spherical import Spherical
from geoaccessor_plugins.covariances.tails import TailDown, TailUp
from geoaccessor_plugins.covariances.wave import Wave
from geoaccessor_plugins.covariances.wendland import Wendland

COVARIANCES: list[type[ga.Covariance]] = [
    Exponential,
    Gaussian,
    Matern,
    PoweredExponential,
    Cauchy,
    RationalQuadratic,
    Spherical,
    Wendland,
    Wave,
    Power,
    Gneiting,
    Porcu,
    Bernstein,
    Convolution,
    TailUp,
    TailDown,
    Basis,
    Group,
    Predictors,
]
