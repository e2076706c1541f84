"""Kriging for GeoPandas and xarray. Importing it adds the `.geostat` accessors.

The public interface is the names below, and the modules `datasets`, `plot` and `testing`.
"""

from geoaccessor import datasets, plot, testing
from geoaccessor._catalogue import plugins, valid_pairs
from geoaccessor._compare import compare
from geoaccessor._errors import DataError, GeostatError, GeostatWarning, InvalidModelError, warn
from geoaccessor._simulate import simulate
from geoaccessor._version import __version__
from geoaccessor._work import progress
from geoaccessor.accessors import frame as _frame  # noqa: F401 (registers the accessor)
from geoaccessor.accessors import raster as _raster  # noqa: F401 (registers the accessors)
from geoaccessor.data.geometry import merge_polygons
from geoaccessor.data.sites import Observations, Sites
from geoaccessor.data.trend import Formula
from geoaccessor.inference.verdict import check
from geoaccessor.model import Model, load
from geoaccessor.plugin.base import Covariance, Distance, Lags
from geoaccessor.plugin.component import Component
from geoaccessor.plugin.embeddability import Embeddability, embeddability
from geoaccessor.plugin.parameters import Estimate, parameter
from geoaccessor.plugin.registry import covariance, distance, hookimpl, register
from geoaccessor.plugin.validity import CovarianceValidity, DistanceValidity, Verdict
from geoaccessor.prediction.posterior import Posterior
from geoaccessor.prediction.scores import scores

__all__ = [
    "Component", "Covariance", "CovarianceValidity", "DataError", "Distance", "DistanceValidity",
    "Embeddability", "Estimate", "Formula", "GeostatError", "GeostatWarning", "InvalidModelError",
    "Lags", "Model", "Observations", "Posterior", "Sites", "Verdict", "__version__", "check",
    "compare", "covariance", "datasets", "distance", "embeddability", "hookimpl", "load",
    "merge_polygons", "parameter", "plot", "plugins", "progress", "register", "scores", "simulate",
    "testing", "valid_pairs", "warn",
]  # fmt: skip
