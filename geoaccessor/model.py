"""The fitted model."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from geoaccessor.common.caching import PicklesWithoutCaches
from geoaccessor.common.calls import public_call
from geoaccessor.common.errors import GeostatError
from geoaccessor.common.typing import Array, Neighbors
from geoaccessor.data.covariates import Covariates
from geoaccessor.data.supports.weights import Weights
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.estimation.profile import profile
from geoaccessor.estimation.uncertainty.ensemble import Ensemble, is_wanted
from geoaccessor.plugin.base import Covariance, Distance
from geoaccessor.plugin.validity import Verdict
from geoaccessor.prediction import mapping
from geoaccessor.prediction.matrices import PointsLike, covariance_matrix
from geoaccessor.prediction.posterior import Posterior, sample_posterior
from geoaccessor.prediction.predictor import Kind
from geoaccessor.results.comparison import comparison
from geoaccessor.results.effects import relevance
from geoaccessor.results.random_effects import random_effects
from geoaccessor.results.summary import Summary, as_html, as_line, as_text, has_few_rows, summarise
from geoaccessor.results.tables import (
    Parameters,
    coefficient_intervals,
    coefficient_table,
    parameter_values,
)
from geoaccessor.simulation import conditional
from geoaccessor.storage import model_file
from geoaccessor.targets.grid_layout import Chunks
from geoaccessor.targets.layout import Mask, Places, Where
from geoaccessor.validation.cross_validation import cross_validate, make_plan
from geoaccessor.validation.folds import Folds
from geoaccessor.validation.outliers import outlier_table
from geoaccessor.validity.verdict import judge

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Model(PicklesWithoutCaches):
    """A fitted model with its data, which `geostat.fit` returns. It is immutable and picklable."""

    _fitted: Fitted

    @property
    def params(self) -> Mapping[str, Any]:
        """The parameters by name: `sill` (without the nugget), `range`, `nugget` and any others.

        In a sum or product, the names begin with the number of their term, as in `0.range`.
        """
        return Parameters(parameter_values(self._fitted))

    @property
    def std_errors(self) -> Mapping[str, Any]:
        """The standard errors of the estimated `params`.

        A parameter is left out where its standard error would mislead: if its estimate lies on a
        bound, if the data cannot tell it apart from another, and after a fit by `method="wls"`.
        """
        return Parameters(self._fitted.report.std_errors)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The trend's coefficients, with the columns `estimate` and `std_error`.

        There is a row for each term of the trend, and for each replicate and variable if the model
        has several.
        """
        return self._coefficients.copy()

    @property
    def coefficient_intervals(self) -> pd.DataFrame:
        """The `lower` and `upper` ends of a 95% interval for each of the `coefficients`.

        The intervals allow for the uncertainty of the estimated covariance. The standard errors in
        `coefficients` allow for it only if `parameter_uncertainty` is the model's default.
        """
        return self._coefficient_intervals.copy()

    @property
    def random_effects(self) -> pd.DataFrame:
        """The random effects, with the columns `estimate` and `std_error`.

        They come from the covariance's `basis` and `group` terms, and from products of those. The
        index names the term, as `"basis"` or by its column of labels, and then the effect.
        """
        return random_effects(self._fitted)

    @property
    def relevance(self) -> pd.Series:
        """Each predictor's or covariate's share of the variation of the values, largest first.

        It measures how much the predictions change when the predictor is shuffled among the rows.
        Predictors that carry the same information divide their share between them. The shares sum
        to at most 1, and the rest is spatial variation and noise.
        """
        return self._relevance.copy()

    @property
    def loglik(self) -> float:
        """The log-likelihood on the values' original scale.

        It is the restricted log-likelihood, unless the model was fitted with `method="ml"`.
        """
        return self._fitted.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting estimated parameters and trend coefficients."""
        return self._fitted.aic

    @property
    def converged(self) -> bool:
        """Whether the search for the best parameters converged."""
        return self._fitted.report.converged

    @property
    def distance(self) -> Distance:
        """The distance plugin with its fitted values."""
        return self._fitted.structure.distance

    @property
    def covariance(self) -> Covariance:
        """The covariance plugin with its fitted values."""
        return self._fitted.structure.covariance

    @property
    def candidates(self) -> pd.DataFrame | None:
        """A table of the models that `auto=True` tried, with their scores, or else None."""
        table = self._fitted.report.candidates
        return None if table is None else table.copy()

    @cached_property
    def verdict(self) -> Verdict:
        """Whether the fitted covariance is proven valid with the distance, and why."""
        return judge(self._fitted.structure, self._fitted.problem.samples.sites)

    def summary(self) -> str:
        """Describe the fit as text: its data, validity, parameters with intervals, and notes."""
        return as_text(self._sections)

    def predict(
        self,
        where: Places = None,
        *,
        resolution: float | Sequence[float] | None = None,
        bounds: Sequence[float] | None = None,
        crs: Any = None,
        mask: Mask = None,
        times: ArrayLike | None = None,
        covariates: Covariates = None,
        kind: Kind = "observation",
        quantiles: float | Sequence[float] | None = None,
        exceeds: float | Sequence[float] | None = None,
        max_distance: float | None = None,
        variance: bool = True,
        block: bool = False,
        weights: Weights = None,
        neighbors: Neighbors = None,
        local_mean: bool = True,
        parameter_uncertainty: bool | None = None,
        chunks: Chunks = None,
        progress: bool | None = None,
    ) -> Any:
        """Krige onto points, lines, polygons or a grid.

        Parameters
        ----------
        where
            A GeoDataFrame or GeoSeries: points are kriged, and polygons and lines get their
            average. A DataArray or Dataset gives its grid and covariates. With None, a grid is made
            over the samples, or over the distance's domain if it has one. A model on a network maps
            the network's lines instead, unless an option asks for a grid.
        resolution, bounds
            Make a new grid. `resolution` is a cell size or `(dx, dy)`, and `bounds` is
            `(xmin, ymin, xmax, ymax)`. Both are in the CRS of `where` if that is a raster, and
            otherwise in that of the samples. Under `use_z`, they may be `(dx, dy, dz)` and
            `(xmin, ymin, zmin, xmax, ymax, zmax)`. If `where` holds lines, they are cut into pieces
            that are at most `resolution` long.
        crs
            Make a new grid in this CRS, in which `resolution` and `bounds` are then given. The
            kriging itself is done in the samples' CRS.
        mask
            Polygons, or a boolean raster. Cells outside the mask are NaN. The mask is no barrier:
            distances are still measured across those cells.
        times
            The times at which to predict with a space-time model. A grid that has no times of its
            own gets those of the samples by default.
        covariates
            Rasters of covariates on any grid and CRS: a named DataArray, a Dataset, or a list or
            dict of them. Each target takes the value of the cell that it lies in. A GeoDataFrame of
            polygons gives its columns in the same way.
        kind
            What to predict. `"observation"` is a new measurement, whose variance includes the
            nugget. `"signal"` is the field without the nugget. `"exact"` is like `"observation"`,
            except that a sampled site gets its own measured value. `"trend"` is the trend alone,
            with the variance of its estimate. An average over a polygon, line or cell never
            includes the nugget, even if the samples were averages too.
        quantiles
            Levels such as `[0.05, 0.95]`, which add `quantile_0.05` and `quantile_0.95`.
        exceeds
            Thresholds such as `[500]`, which adds `exceeds_500`: the probability of a higher value.
        max_distance
            A target is NaN if it is farther than this, by the model's distance, from every sample
            of its replicate.
        variance
            False leaves the variance out. Exact kriging is then much faster, unless the variance
            must be computed anyway, for a transform or for quantiles.
        block
            Whether a cell gets its average, and not the value at its centre. Under `use_z` a cell
            is a volume.
        weights
            What to weight the averages by, such as the population: a raster, or points with one
            numeric column.
        neighbors
            With a count, each target is kriged from that many nearest samples. `"all"` is exact
            kriging from all samples. `"pooled"` also uses all samples, but is quicker and only
            nearly exact. The default is the setting that the model was fitted with.
        local_mean
            With a count of neighbours, whether the trend's constant is estimated again within each
            neighbourhood. If not, the trend that was fitted to all the samples is used unchanged,
            which is better only if the model is right.
        parameter_uncertainty
            Whether to allow for the uncertainty of the estimated covariance parameters. Without
            this, intervals are too narrow if there are few samples. With it, the map is a mixture
            of up to eight krigings, each with other parameters. It is on by default for a model of
            up to 3,000 rows that `auto=True` chose.
        chunks
            Chunk sizes as Dask takes them, for a lazy result. If `where` is backed by Dask, its
            chunks are the default.
        progress
            Force progress bars on or off.

        Returns
        -------
        GeoDataFrame or Dataset
            `prediction` and `variance` on the original scale; in cokriging, `<value>_prediction`
            and `<value>_variance`. Replicates and times add a dimension to a Dataset, and a
            column and repeated rows to a GeoDataFrame. If the targets already have a replicate or
            a time each, they are predicted for that one only.

        Examples
        --------
        >>> import geoaccessor as ga
        >>> rain = ga.datasets.swiss_rainfall().query("train")
        >>> model = rain.geostat.fit("rainfall", covariance="exponential")
        >>> grid = model.predict(resolution=10, quantiles=0.95, exceeds=300)
        >>> list(grid.data_vars)
        ['prediction', 'variance', 'quantile_0.95', 'exceeds_300']
        >>> stations = ga.datasets.swiss_rainfall().query("not train")
        >>> model.predict(stations).prediction.round().head(3).tolist()
        [178.0, 113.0, 172.0]
        """
        place = Where(
            targets=where,
            resolution=resolution,
            bounds=bounds,
            crs=crs,
            mask=mask,
            times=times,
            covariates=covariates,
            block=block,
            weights=weights,
            chunks=chunks,
        )
        with public_call(progress):
            return mapping.predict(
                self._ensemble(parameter_uncertainty),
                place,
                kind=kind,
                quantiles=quantiles,
                exceeds=exceeds,
                max_distance=max_distance,
                neighbors=neighbors,
                local_mean=local_mean,
                variance=variance,
            )

    def total(
        self,
        where: Places,
        *,
        quantiles: float | Sequence[float] | None = None,
        exceeds: float | Sequence[float] | None = None,
        covariates: Covariates = None,
        times: ArrayLike | None = None,
        parameter_uncertainty: bool | None = None,
        progress: bool | None = None,
    ) -> gpd.GeoDataFrame:
        """Predict the integral of the value over each polygon or line, such as a stock.

        If the distance has a domain, such as the water, only the part of a shape in it counts.

        Parameters
        ----------
        where
            Polygons or lines: a GeoDataFrame, a GeoSeries or one Shapely geometry.
        quantiles, exceeds
            As for `predict`, but of the total.
        covariates, times, parameter_uncertainty, progress
            As for `predict`.

        Returns
        -------
        GeoDataFrame
            The columns of `predict`, with a row for each shape and each replicate or time. The unit
            is that of the value times that of an area or a length in the samples' CRS. If that CRS
            is in degrees, areas are in square metres and lengths in metres.

        Examples
        --------
        >>> import geoaccessor as ga
        >>> import shapely
        >>> rain = ga.datasets.swiss_rainfall().query("train")
        >>> model = rain.geostat.fit("rainfall", covariance="exponential")
        >>> total = model.total(shapely.box(0, 0, 50, 40), quantiles=[0.025, 0.975])
        >>> total.filter(like="quantile").round(-4).values.tolist()
        [[120000.0, 300000.0]]
        """
        place = Where(targets=where, times=times, covariates=covariates)
        with public_call(progress):
            ensemble = self._ensemble(parameter_uncertainty)
            return mapping.total(ensemble, place, quantiles=quantiles, exceeds=exceeds)

    def gradient(
        self,
        where: Places = None,
        *,
        resolution: float | Sequence[float] | None = None,
        bounds: Sequence[float] | None = None,
        crs: Any = None,
        mask: Mask = None,
        times: ArrayLike | None = None,
        covariates: Covariates = None,
        kind: Kind = "observation",
        max_distance: float | None = None,
        variance: bool = True,
        neighbors: Neighbors = None,
        local_mean: bool = True,
        parameter_uncertainty: bool | None = None,
        chunks: Chunks = None,
        progress: bool | None = None,
    ) -> Any:
        """Predict the slope of the field at points or on a grid.

        A rough field, such as an exponential one or a Matérn of smoothness up to 1, has no
        derivative. The result is then the slope of the kriged surface, with a warning and without
        variances. Covariates other than the coordinates are held fixed.

        Parameters
        ----------
        where, resolution, bounds, crs, mask, times, covariates, kind, max_distance
            As for `predict`.
        variance, neighbors, local_mean, parameter_uncertainty, chunks, progress
            As for `predict`.

        Returns
        -------
        GeoDataFrame or Dataset
            `dx` and `dy`, and `dz` under `use_z`, with `dx_variance` and so on. They are the slopes
            eastward, northward and upward in the samples' CRS. Each is the change of the value, on
            its original scale, per unit of that CRS, or per metre if the CRS is in degrees.

        Examples
        --------
        >>> import geoaccessor as ga
        >>> rain = ga.datasets.swiss_rainfall().query("train")
        >>> model = rain.geostat.fit("rainfall", covariance=ga.covariance("matern", smoothness=1.5))
        >>> list(model.gradient(resolution=10).data_vars)
        ['dx', 'dy', 'dx_variance', 'dy_variance']
        """
        place = Where(
            targets=where,
            resolution=resolution,
            bounds=bounds,
            crs=crs,
            mask=mask,
            times=times,
            covariates=covariates,
            chunks=chunks,
        )
        with public_call(progress):
            return mapping.gradient(
                self._ensemble(parameter_uncertainty),
                place,
                kind=kind,
                max_distance=max_distance,
                neighbors=neighbors,
                local_mean=local_mean,
                variance=variance,
            )

    def simulate(
        self,
        where: Places = None,
        *,
        n: int = 1,
        seed: int | np.random.Generator | None = None,
        resolution: float | Sequence[float] | None = None,
        bounds: Sequence[float] | None = None,
        crs: Any = None,
        mask: Mask = None,
        times: ArrayLike | None = None,
        covariates: Covariates = None,
        kind: Kind = "observation",
        neighbors: Neighbors = None,
        parameter_uncertainty: bool | None = None,
        chunks: Chunks = None,
        progress: bool | None = None,
    ) -> Any:
        """Draw random fields that agree with the data (conditional simulation).

        Up to 3,000 samples and targets together, the draws are exact. Above that they use nearest
        neighbours, at a cost that is linear in the number of sites.

        Parameters
        ----------
        where, resolution, bounds, crs, mask, times, covariates, kind, neighbors, progress
            As for `predict`.
        n
            The number of fields.
        seed
            A seed or a NumPy generator, for draws that can be repeated.
        parameter_uncertainty
            As for `predict`. The fields then differ in their covariance parameters too.
        chunks
            The number of fields in each task of a lazy Dask result (extra `dask`), or `"auto"`. A
            seed gives the same fields however they are split.

        Returns
        -------
        DataArray
            The fields along the first dimension, `realization`. Points lie along `site`. Cokriging
            gives a Dataset of its variables.

        Examples
        --------
        >>> import geoaccessor as ga
        >>> rain = ga.datasets.swiss_rainfall().query("train")
        >>> model = rain.geostat.fit("rainfall", covariance="exponential")
        >>> model.simulate(resolution=20, n=5, seed=1).dims
        ('realization', 'y', 'x')
        """
        place = Where(
            targets=where,
            resolution=resolution,
            bounds=bounds,
            crs=crs,
            mask=mask,
            times=times,
            covariates=covariates,
        )
        with public_call(progress):
            ensemble = self._ensemble(parameter_uncertainty)
            return conditional.simulate(ensemble, place, kind, n, seed, neighbors, chunks)

    def cross_validate(
        self,
        folds: Folds = None,
        *,
        like: Places = None,
        block_size: float | None = None,
        seed: int | None = 0,
        progress: bool | None = None,
    ) -> gpd.GeoDataFrame:
        """Predict each sample from the others, without estimating the covariance again.

        Parameters
        ----------
        folds
            None leaves out one row at a time. A number makes that many random folds, `"blocks"`
            makes five folds of spatial blocks, and a Series or array gives each row's own fold.
        like
            The targets of the map: points, a grid, a boolean raster or an outline. Each sample is
            then left out together with some of its neighbours, so that the samples are predicted
            from as far away as the targets will be. Large data are tested on a subset of the rows.
        block_size
            The side of the square spatial blocks, in the unit of the CRS. All the rows in one block
            go into the same fold.
        seed
            The seed of the random assignment to folds.
        progress
            Force progress bars on or off.

        Returns
        -------
        GeoDataFrame
            `observed`, `prediction`, `variance` and `zscore`, for `ga.scores`. Under a transform
            the z-score is on the transformed scale, and there is a column `crps`.

        Examples
        --------
        >>> import geoaccessor as ga
        >>> rain = ga.datasets.swiss_rainfall().query("train")
        >>> model = rain.geostat.fit("rainfall", covariance="exponential")
        >>> round(ga.scores(model.cross_validate())["rmse"])
        68
        """
        with public_call(progress):
            plan = make_plan(self._fitted, folds, like=like, block_size=block_size, seed=seed)
            return cross_validate(self._fitted, plan)

    def outliers(self) -> gpd.GeoDataFrame:
        """Find the rows whose values the other rows contradict. Nothing is dropped or changed.

        If the data do follow the model, about one data set in a hundred has such a row by chance.

        Returns
        -------
        GeoDataFrame
            The columns of `cross_validate` for those rows, the worst first. Each is predicted from
            the rows that are not outliers. The variances are rescaled to suit those rows, so that
            the outliers do not inflate them.

        Examples
        --------
        >>> import geoaccessor as ga
        >>> rain = ga.datasets.swiss_rainfall().query("train").reset_index(drop=True)
        >>> rain.loc[7, "rainfall"] *= 10
        >>> rain.geostat.fit("rainfall", family="student_t").outliers().index[:1].tolist()
        [7]
        """
        with public_call(None):
            return outlier_table(self._fitted)

    def profile(
        self, parameter: str, values: Sequence[float] | None = None, *, progress: bool | None = None
    ) -> xr.DataArray:
        """Compute the profile log-likelihood of one parameter, with the others refitted.

        Parameters
        ----------
        parameter
            A name in `params`.
        values
            The values to try. By default they span a wide interval round the estimate.
        progress
            Force progress bars on or off.

        Returns
        -------
        DataArray
            The log-likelihood at each value. It is NaN where the model would not be valid.

        Examples
        --------
        >>> import geoaccessor as ga
        >>> rain = ga.datasets.swiss_rainfall().query("train")
        >>> model = rain.geostat.fit("rainfall", covariance="exponential")
        >>> float(model.profile("range", [10, 50, 250]).idxmax())
        50.0
        """
        with public_call(progress):
            return profile(self._fitted, parameter, values)

    def covariance_matrix(self, a: PointsLike = None, b: PointsLike = None) -> Array:
        """Compute the covariances between two sets of points, on the transformed scale.

        Parameters
        ----------
        a, b
            Points, or arrays of coordinates. `a` defaults to the samples. Without `b`, the result
            is the matrix of `a` with itself, which has the nugget on its diagonal.

        Returns
        -------
        ndarray
            A row for each point of `a`, and a column for each of `b`. In cokriging, the rows run
            through the sites for each variable in turn.
        """
        return covariance_matrix(self._fitted, a, b)

    def posterior(
        self,
        draws: int = 1000,
        *,
        priors: Mapping[str, Any] | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> Posterior:
        """Sample the estimated parameters' posterior with emcee (extra `bayes`).

        Parameters
        ----------
        draws
            How many draws to keep from each chain, after a warm-up.
        priors
            Frozen `scipy.stats` distributions by parameter name, in place of the defaults.
            The posterior is confined to the valid region either way.
        seed
            A seed, for draws that can be repeated.
        progress
            Force progress bars on or off.

        Returns
        -------
        Posterior
            The draws. Its `predict` allows for the uncertainty of the parameters.
        """
        with public_call(progress):
            return sample_posterior(self._fitted, draws, priors or {}, seed)

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw the variogram with the fitted curve; see `geoaccessor.plot.variogram`."""
        from geoaccessor import plot  # imported late, because `plot` imports this module

        return plot.variogram(self, ax=ax, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its data to one file, which `ga.load` opens in any later version."""
        model_file.save(self._fitted, path)

    def __repr__(self) -> str:
        return as_line(self._fitted)

    def _repr_html_(self) -> str:
        return as_html(self._sections)

    def _ensemble(self, parameter_uncertainty: bool | None = None) -> Ensemble:
        is_uncertain = is_wanted(parameter_uncertainty, self._fitted)
        return self._uncertain if is_uncertain else Ensemble.alone(self._fitted)

    @cached_property
    def _uncertain(self) -> Ensemble:
        return Ensemble.uncertain(self._fitted)

    @cached_property
    def _relevance(self) -> pd.Series:
        return relevance(self._fitted)

    @cached_property
    def _coefficients(self) -> pd.DataFrame:
        return coefficient_table(self._ensemble())

    @cached_property
    def _coefficient_intervals(self) -> pd.DataFrame:
        return coefficient_intervals(self._uncertain)

    @property
    def _sections(self) -> Summary:
        coefficients = self._coefficients
        if has_few_rows(self._fitted):
            with suppress(GeostatError):  # An unproven model may fail away from its estimates.
                coefficients = coefficients.join(self._coefficient_intervals)
        return summarise(self._fitted, coefficients, self.verdict)


def compare(
    models: Mapping[str, Model], folds: Folds = None, *, baselines: bool = False, **options: Any
) -> pd.DataFrame:
    """Compare fitted models by their likelihood and by cross-validation.

    Likelihoods can be compared only between fits to the same data by the same method. Restricted
    likelihoods also need the same trend. Otherwise `loglik`, `aic` and `delta_aic` are NaN, with a
    warning. They are also NaN for models whose likelihoods are approximate, and differ by less than
    the error of the approximation. If the models differ in their exposures, `rmse` and `mae` are
    those of the values themselves, and not of rates.

    Parameters
    ----------
    models
        Fitted models by name. The rows keep their order.
    folds, options
        As for `Model.cross_validate`. Models of the same rows get the same folds.
    baselines
        Whether to add the rows `inverse distance` (squared), `nearest sample` and `mean`.

    Returns
    -------
    DataFrame
        A row for each model, with `loglik`, `aic`, `delta_aic` and the columns of `ga.scores`.
        `delta_aic` is how far a model's AIC lies above the lowest. Between restricted likelihoods
        under different transforms, that difference would depend on the unit of the values, so it is
        adjusted to remove the dependence.

    Examples
    --------
    >>> import geoaccessor as ga
    >>> rain = ga.datasets.swiss_rainfall().query("train")
    >>> names = ["exponential", "spherical"]
    >>> models = {name: rain.geostat.fit("rainfall", covariance=name) for name in names}
    >>> ga.compare(models).delta_aic.idxmin()
    'spherical'
    """
    if not (
        isinstance(models, Mapping)
        and models
        and all(isinstance(m, Model) for m in models.values())
    ):
        raise GeostatError('compare takes a dict of fitted models: {"name": model, ...}.')
    with public_call(options.pop("progress", None)):
        fits = {name: model._fitted for name, model in models.items()}
        return comparison(fits, folds, baselines, options)
