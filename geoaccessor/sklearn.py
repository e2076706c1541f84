"""Kriging as a scikit-learn estimator. It needs the extra `sklearn`."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd

from geoaccessor.accessors.frame import FrameAccessor
from geoaccessor.common.errors import DataError, optional
from geoaccessor.common.typing import Array

__all__ = ["KrigingRegressor"]

_base: Any = optional("sklearn.base", "sklearn")
_validation: Any = optional("sklearn.utils.validation", "sklearn")


class KrigingRegressor(_base.RegressorMixin, _base.BaseEstimator):
    """A regressor that wraps `geostat.fit`, for pipelines, searches and cross-validation.

    `X` is a GeoDataFrame of points, or an array or DataFrame with the coordinates in its first two
    columns, or three with `use_z`. Any further columns of the array or DataFrame are predictors,
    unless `predictors`, `trend`, `time` or `by` is given. An array's columns are named `x0`, `x1`
    and so on.

    Parameters
    ----------
    crs
        The CRS of coordinates that do not come as a GeoDataFrame.
    predictors
        As for `geostat.fit`. Without `covariates`, True takes every other column of `X`.
    auto, distance, covariance, trend, mean, nugget, error_variance, transform, family, method
        As for `geostat.fit`.
    neighbors, by, scale, time, covariates, use_z, validity
        As for `geostat.fit`.

    Attributes
    ----------
    model_
        The fitted `Model`.

    Examples
    --------
    >>> import geoaccessor as ga
    >>> from geoaccessor.sklearn import KrigingRegressor
    >>> rain = ga.datasets.swiss_rainfall()
    >>> known, new = rain.query("train"), rain.query("not train")
    >>> regressor = KrigingRegressor(covariance="exponential").fit(known, known.rainfall)
    >>> regressor.predict(new)[:3].round().tolist()
    [178.0, 113.0, 172.0]
    """

    def __init__(
        self,
        *,
        crs: Any = None,
        auto: bool = False,
        distance: Any = None,
        covariance: Any = None,
        trend: Any = None,
        predictors: Any = None,
        mean: float | None = None,
        nugget: float | None = None,
        error_variance: Hashable = None,
        transform: Any = None,
        family: Any = None,
        method: str = "reml",
        neighbors: Any = None,
        by: Hashable = None,
        scale: str | None = None,
        time: Hashable = None,
        covariates: Any = None,
        use_z: bool = False,
        validity: str = "proven",
    ) -> None:
        self.crs, self.auto, self.distance, self.covariance = crs, auto, distance, covariance
        self.trend, self.predictors, self.mean, self.nugget = trend, predictors, mean, nugget
        self.error_variance, self.transform, self.family = error_variance, transform, family
        self.method, self.neighbors, self.by, self.scale = method, neighbors, by, scale
        self.time, self.covariates, self.use_z, self.validity = time, covariates, use_z, validity

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model to the values `y` at the rows of `X`, and return the regressor."""
        frame, options = self._frame(X), self.get_params(deep=False)
        values = _validation.column_or_1d(y, warn=True)
        _validation.check_consistent_length(frame, values)
        keys = (frame.geometry.name, self.by, self.time, self.error_variance)
        others = [name for name in frame.columns if name not in keys]
        are_roles_unspecified = all(
            options[name] is None for name in ("predictors", "trend", "time", "by")
        )
        takes_all = self.predictors is True and self.covariates is None
        if takes_all or (are_roles_unspecified and not isinstance(X, gpd.GeoDataFrame)):
            options["predictors"] = others
        if takes_all and (
            leaks := [name for name in others if np.array_equal(frame[name], values)]
        ):
            raise DataError(f"The column {leaks[0]!r} of X is y itself. Drop it from X.")
        name = "value"
        while name in frame.columns:
            name += "_"
        del options["crs"]
        self.model_ = FrameAccessor(frame.assign(**{name: values})).fit(name, **options)
        self.n_features_in_ = np.shape(X)[1]
        is_table = isinstance(X, pd.DataFrame) and not isinstance(X, gpd.GeoDataFrame)
        self._columns = list(X.columns) if is_table else None
        return self

    def predict(self, X: Any, return_std: bool = False) -> Array | tuple[Array, Array]:
        """Return the predictions at the rows of `X`, and if asked their standard errors."""
        _validation.check_is_fitted(self)
        is_table = isinstance(X, pd.DataFrame) and not isinstance(X, gpd.GeoDataFrame)
        if is_table and self._columns not in (None, list(X.columns)):
            raise DataError(
                f"X must have the columns {self._columns}, in that order, as in the fit."
            )
        frame = self._frame(X)
        if not isinstance(X, gpd.GeoDataFrame) and np.shape(X)[1] != self.n_features_in_:
            raise DataError(
                f"X has {np.shape(X)[1]} features, but KrigingRegressor is expecting "
                f"{self.n_features_in_} features as input. Give the columns that it was fitted to."
            )
        if missing := [key for key in (self.by, self.time) if key is not None and key not in frame]:
            raise DataError(f"X needs the column {missing[0]!r}, as it had in the fit.")
        result = self.model_.predict(frame, covariates=self.covariates, variance=return_std)
        means = result["prediction"].to_numpy()
        return (means, np.sqrt(result["variance"].to_numpy())) if return_std else means

    def _frame(self, X: Any) -> gpd.GeoDataFrame:
        if isinstance(X, gpd.GeoDataFrame):
            return X
        axes = 3 if self.use_z else 2
        if np.ndim(X) != 2 or np.shape(X)[1] < axes:
            raise DataError(
                f"X must be a GeoDataFrame, or a table with {axes} columns of coordinates first, "
                f"not of the shape {np.shape(X)}."
            )
        table = (
            X if isinstance(X, pd.DataFrame) else pd.DataFrame(X).infer_objects().add_prefix("x")
        )
        places = gpd.points_from_xy(*table.iloc[:, :axes].to_numpy(float).T, crs=self.crs)
        return gpd.GeoDataFrame(table.iloc[:, axes:], geometry=places)
