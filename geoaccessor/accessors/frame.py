"""`GeoDataFrame.geostat`."""

from __future__ import annotations

import inspect
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import geopandas as gpd

from geoaccessor.accessors.common import Accessor
from geoaccessor.accessors.pattern import AREA, COUNT, Counts, counts_in_cells
from geoaccessor.common.errors import DataError, require_known
from geoaccessor.data.covariates import Covariates, as_rasters, read_layers
from geoaccessor.data.formulas.design import Formula
from geoaccessor.data.geometry import Polygons, active_geometry, in_crs, merge_polygons
from geoaccessor.data.samples import PointSource
from geoaccessor.model import Model
from geoaccessor.plugin.hooks import hooks
from geoaccessor.plugin.registry import as_distance, family


class FrameAccessor(Accessor):
    """The `.geostat` accessor of a GeoDataFrame.

    `ga.FrameAccessor(frame)` is the same as `frame.geostat`. Editors and type checkers cannot see
    an accessor that is added to pandas at run time, but they can see this class.

    Examples
    --------
    >>> import geoaccessor as ga
    >>> rain = ga.datasets.swiss_rainfall().query("train")
    >>> model: ga.Model = ga.FrameAccessor(rain).fit("rainfall")
    """

    def __init__(self, frame: gpd.GeoDataFrame) -> None:
        self._frame = frame

    def intensity(
        self,
        window: Polygons,
        *,
        resolution: float | Sequence[float] | None = None,
        trend: str | Sequence[Hashable] | None = None,
        covariates: Covariates = None,
        **options: Any,
    ) -> Model:
        """Fit a log-Gaussian Cox process to the points themselves.

        The points are counted in the cells of a grid, and the counts are modelled as Poisson. A
        cell's exposure is its area within the window, and its rate is the mean intensity over that
        area. The model's maps are confined to the window, unless `predict` gets `mask` or `bounds`.

        Parameters
        ----------
        window
            Polygons of the whole area that was searched. If the distance has a `domain`, only the
            part of the window in that domain counts.
        resolution
            The size of the cells, which start at the window's lower left corner. By default the
            window holds 900 cells or more.
        trend, covariates
            As for `fit`, but the covariates must come from `covariates`, and not from columns of
            the points. Their rasters may be finer than the cells.
        options
            Those of `fit`, such as `distance`, `covariance` and `by`. The nugget is 0 unless given.

        Returns
        -------
        Model
            Its `prediction` is the expected number of points for each unit of area of the CRS, or
            for each square metre if the CRS is in degrees.

        Examples
        --------
        >>> import geoaccessor as ga
        >>> samples, water = ga.datasets.simulated_estuary(200)
        >>> model = samples.geostat.intensity(water, resolution=1000, covariance="exponential")
        >>> density = model.predict(resolution=100).prediction
        >>> round(float(density.sum()) * 100 * 100, -2)
        200.0
        """
        taken = {"value", "family", "support", "transform", "time", "use_z"}
        taken |= {"error_variance", "scale", "weights"}
        require_known(options, {*inspect.signature(self.fit).parameters} - taken, "intensity has")
        frame = self._frame
        area = in_crs(merge_polygons(window, "window"), active_geometry(frame).crs)
        distance = options.get("distance")
        if (
            distance is not None
            and (domain := hooks(as_distance(distance)).footprint()) is not None
        ):
            within = area.intersection(in_crs(domain, frame.crs).iloc[0])
            area = merge_polygons(within, "The window within the distance's domain")
        by = options.get("by")
        in_trend = [] if trend is None else Formula.columns(trend)
        in_trend = [name for name in in_trend if name not in ("x", "y", by)]
        layers = read_layers(
            as_rasters(covariates), in_trend, [] if by is None else [by], frame.crs
        )
        for name in (name for name in in_trend if name not in layers):
            raise DataError(
                f"intensity needs {name!r} in every cell, so a column of the points will not do. "
                f"Pass a raster, as covariates={{{name!r}: raster}}."
            )
        cells = _CountsAccessor(counts_in_cells(frame, area, resolution, by, layers))
        options.setdefault("nugget", 0.0)
        poisson = family("poisson", exposure=AREA)
        fitted = cells.fit(
            COUNT, trend=trend, covariates=covariates, family=poisson, support="area", **options
        )._fitted
        samples = replace(fitted.problem.samples, window=area)
        problem = fitted.problem.under(replace(fitted.observation, samples=samples))
        return Model(replace(fitted, problem=problem))

    def _source(self) -> PointSource:
        return PointSource(self._frame)


class _CountsAccessor(Accessor):
    """Fits the counts of a point pattern."""

    def __init__(self, counts: Counts) -> None:
        self._counts = counts

    def _source(self) -> Counts:
        return self._counts
