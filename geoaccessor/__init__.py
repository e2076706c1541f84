"""Kriging for GeoPandas and xarray. Importing it adds the `.geostat` accessors.

The public interface is the names below, and the modules `datasets`, `plot`, `sklearn` and
`testing`.
"""

# ruff: noqa: F405

import importlib as _importlib
import typing as _typing

from geoaccessor import accessors as _accessors  # noqa: F401 (registers them)
from geoaccessor._version import __version__

__all__ = [
    "ApproximationWarning", "Classifier", "Component", "Covariance", "CovarianceValidity",
    "DataArrayAccessor",
    "DataError", "DataWarning", "DatasetAccessor", "Distance", "DistanceValidity", "Embeddability",
    "Estimate", "Family", "FitWarning", "Formula", "FrameAccessor", "GeostatError",
    "GeostatWarning", "InvalidModelError", "Lags", "Model", "Observations", "PluginWarning",
    "Posterior", "PredictionWarning", "ScoreWarning", "Sites", "ValidityWarning", "Verdict",
    "__version__", "check", "compare", "covariance", "datasets", "distance", "embeddability",
    "family", "hookimpl", "load", "merge_polygons", "parameter", "plot", "plugins", "progress",
    "register", "scores", "simulate", "testing", "transform", "valid_pairs", "warn",
]  # fmt: skip

if _typing.TYPE_CHECKING:
    from geoaccessor import datasets, plot, testing
    from geoaccessor._api import *  # noqa: F403
else:
    # Everything loads on first use, so that importing the package costs next to nothing.
    def __getattr__(name: str) -> _typing.Any:
        if name in ("datasets", "plot", "testing"):
            return _importlib.import_module(f"{__name__}.{name}")
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_importlib.import_module(f"{__name__}._api"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
