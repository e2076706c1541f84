"""Kriging for GeoPandas and xarray. Importing it adds the `.geostat` accessors."""

from geoaccessor._errors import DataError, GeostatError, GeostatWarning, InvalidModelError, warn
from geoaccessor._version import __version__
from geoaccessor._work import progress
from geoaccessor.data.geometry import merge_polygons
from geoaccessor.data.sites import Observations, Sites
from geoaccessor.plugin.base import Covariance, Distance, Lags
from geoaccessor.plugin.component import Component
from geoaccessor.plugin.embeddability import Embeddability, embeddability
from geoaccessor.plugin.parameters import Estimate, parameter
from geoaccessor.plugin.registry import covariance, distance, hookimpl, register
from geoaccessor.plugin.validity import CovarianceValidity, DistanceValidity, Verdict
from geoaccessor.data.trend import Formula
