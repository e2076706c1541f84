"""The built-in plugins. They use the public interface alone, and load as anybody's do."""

import geoaccessor as ga
from geoaccessor_plugins.covariances import COVARIANCES
from geoaccessor_plugins.distances import DISTANCES


@ga.hookimpl
def geostat_distances() -> list[type[ga.Distance]]:
    return list(DISTANCES)


@ga.hookimpl
def geostat_covariances() -> list[type[ga.Covariance]]:
    return list(COVARIANCES)
