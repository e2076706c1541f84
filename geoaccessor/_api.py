"""Where the public names are defined."""

# ruff: noqa: F401

from geoaccessor.accessors.frame import FrameAccessor
from geoaccessor.accessors.raster import DataArrayAccessor, DatasetAccessor
from geoaccessor.accessors.simulate import simulate
from geoaccessor.classifier import Classifier
from geoaccessor.common.errors import (
    ApproximationWarning,
    DataError,
    DataWarning,
    FitWarning,
    GeostatError,
    GeostatWarning,
    InvalidModelError,
    PluginWarning,
    PredictionWarning,
    ScoreWarning,
    ValidityWarning,
    warn,
)
from geoaccessor.common.progress import progress
from geoaccessor.data.formulas.design import Formula
from geoaccessor.data.geometry import merge_polygons
from geoaccessor.data.sites import Observations, Sites
from geoaccessor.loading import load
from geoaccessor.model import Model, compare
from geoaccessor.observation.transform_names import transform
from geoaccessor.plugin.base import Covariance, Distance, Lags
from geoaccessor.plugin.component import Component
from geoaccessor.plugin.embeddability import Embeddability, embeddability
from geoaccessor.plugin.family import Family
from geoaccessor.plugin.parameters import Estimate, parameter
from geoaccessor.plugin.registry import covariance, distance, family, hookimpl, register
from geoaccessor.plugin.validity import CovarianceValidity, DistanceValidity, Verdict
from geoaccessor.prediction.posterior import Posterior
from geoaccessor.validation.scores import scores
from geoaccessor.validity.catalogue import plugins, valid_pairs
from geoaccessor.validity.verdict import check
