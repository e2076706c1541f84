"""What the accessors of frames and rasters share."""

from __future__ import annotations

import inspect
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from geoaccessor.accessors.classifying import NOT_FOR_CLASSIFY, classify
from geoaccessor.classifier import Classifier
from geoaccessor.common.calls import public_call
from geoaccessor.common.errors import GeostatError, held_back, require_known
from geoaccessor.common.typing import Neighbors
from geoaccessor.data.covariates import Covariates
from geoaccessor.data.samples import Names, Source
from geoaccessor.data.sites import Observations
from geoaccessor.data.supports.weights import Weights
from geoaccessor.model import Model
from geoaccessor.observation.options import Scale
from geoaccessor.observation.transform_names import TransformName
from geoaccessor.observation.transforms import Transform
from geoaccessor.plugin.base import Covariance, Distance
from geoaccessor.plugin.family import Family
from geoaccessor.plugin.structure import Structure
from geoaccessor.prediction.matrices import PointsLike, distance_matrix
from geoaccessor.problem.options import FitOptions, Method, Support, Validity
from geoaccessor.problem.prepare import pose
from geoaccessor.problem.problem import Problem
from geoaccessor.selection.choice import choose_and_fit
from geoaccessor.selection.defaults import specify
from geoaccessor.targets.layout import Places, has_shapes
from geoaccessor.variogram.empirical import (
    DEFAULT_BINS,
    OF_SUMS,
    Binning,
    Estimator,
    covariogram,
    variogram,
    variogram_map,
)


class Accessor:
    """The calls that `.geostat` has on a GeoDataFrame, a Dataset and a DataArray alike.

    In each call, `value` names the column or variable to use. Leave it out for a DataArray, which
    holds only one variable.
    """

    def fit(
        self,
        value: Names = None,
        *,
        auto: bool = False,
        distance: Distance | str | None = None,
        covariance: Covariance | str | None = None,
        trend: str | Sequence[Hashable] | None = None,
        predictors: Sequence[Hashable] | str | bool | None = None,
        mean: float | Sequence[float] | None = None,
        nugget: ArrayLike | None = None,
        error_variance: Names = None,
        transform: Transform | TransformName | None = None,
        family: Family | str | None = None,
        support: Support = "point",
        weights: Weights = None,
        method: Method = "reml",
        neighbors: Neighbors = None,
        by: Hashable | None = None,
        scale: Scale | None = None,
        time: Hashable | None = None,
        covariates: Covariates = None,
        use_z: bool = False,
        validity: Validity = "proven",
        progress: bool | None = None,
    ) -> Model:
        """Fit a model. A parameter given as a number is fixed, and one left out is estimated.

        Parameters
        ----------
        value
            The column to model. A list of several is cokriging.
        auto
            Choose the transform, the anisotropy and the covariance, unless they are given. The
            summary explains the choice, and `Model.candidates` lists the models that were tried.
        distance
            How far apart two places are: a plugin or its name; see `ga.distance`. The default is
            the straight line, which for a geographic CRS is the chord in metres.
        covariance
            How the correlation falls with distance: a plugin or its name, or a sum or product of
            plugins; see `ga.covariance`. The default is the Matérn. For presence, or counts that
            are mostly zero, it is the exponential. With `support="area"`, the default Matérn has a
            smoothness of either 0.5 or 1.5.
        trend
            A formula's right-hand side, such as `"sqrt(dist) + C(soil)"`, or a list of columns.
            `x` and `y` are the coordinates unless columns have those names. None is a constant.
            A term in `offset()` has the coefficient 1.
        predictors
            Columns, or layers of `covariates`, whose effects are learned without a formula. An
            effect may be linear or curved, may interact with others, and may vary in space. A
            column of text is categorical, and so is one written `"C(name)"`. True takes every
            layer of `covariates`. See `Model.relevance` and `ga.plot.effect`.
        mean
            A known mean on the transformed scale, for simple kriging.
        nugget
            The variance of the noise that belongs to each observation alone. In cokriging it is a
            matrix between the variables.
        error_variance
            A column of known measurement variances on the transformed scale, added to the nugget.
        transform
            `"log"`, `"sqrt"`, `"boxcox"`, `"logit"` or `"normal_score"`; see `ga.transform`.
            Results come back on the original scale.
        family
            How a value arises from the field, for counts, presence and detection limits; see
            `ga.family`. For counts, the predictions are rates per unit of exposure. For presence,
            they are probabilities.
        support
            With `"area"`, the value of a polygon, line or cell is the field's average over it, and
            the map still shows the field at points. Some of the samples may be points.
        weights
            With `support="area"`, what the averages are weighted by, such as the population: a
            raster, or points or polygons with one numeric column. A polygon's weight is spread
            evenly over it.
        method
            `"reml"`, `"ml"`, or `"wls"` for weighted least squares on the variogram.
        neighbors
            `"all"` computes exactly. A count uses that many nearest neighbours of each place. The
            default is `"pooled"`. For small data, its likelihood is exact, and its maps lie within
            0.01 standard errors of exact kriging. For large data, it approximates the likelihood
            from nearest neighbours, and maps from all the rows with the distant ones pooled.
        by
            A column or dimension of independent replicates. They share the covariance, and each
            has its own trend coefficients.
        scale
            With `by`, `"replicate"` gives each replicate a variance of its own, and `"site"` gives
            each site one. The correlation is still shared. The sill and the nugget are then those
            of a typical replicate or site.
        time
            A column or dimension of times, for a space-time covariance. Dates count in days.
        covariates
            Rasters or polygons from which to read covariates that the data lack; see
            `Model.predict`.
        use_z
            Whether the points' z, or a raster's coordinate `z`, is a third coordinate.
        validity
            `"proven"` refuses a covariance that no theorem proves valid with the distance.
            `"numerical"` admits such a pair with a warning, provided that each covariance matrix
            that is computed turns out to be positive definite.
        progress
            Force progress bars on or off.

        Returns
        -------
        Model
            The fitted model with its data. Read `model.summary()`, and map with `model.predict()`.

        Examples
        --------
        >>> import geoaccessor as ga
        >>> rain = ga.datasets.swiss_rainfall().query("train")
        >>> model = rain.geostat.fit("rainfall", covariance="exponential", transform="sqrt")
        >>> round(model.params["range"])
        51
        """
        options = FitOptions(
            value=self._value(value),
            distance=distance,
            covariance=covariance,
            trend=trend,
            predictors=predictors,
            mean=mean,
            nugget=nugget,
            error_variance=error_variance,
            transform=transform,
            by=by,
            time=time,
            covariates=covariates,
            use_z=use_z,
            scale=scale,
            support=support,
            weights=weights,
            family=family,
            method=method,
            neighbors=neighbors,
            validity=validity,
            auto=auto,
        )
        with public_call(progress):
            return Model(choose_and_fit(self._source(), options))

    def classify(self, value: Hashable = None, **options: Any) -> Classifier:
        """Fit a model of categories, such as soil types or rocks.

        Parameters
        ----------
        value
            The column of labels, which may be text or numbers.
        options
            Those of `fit`, such as `predictors` or `distance`, except the ones that describe
            measurements: `family`, `transform`, `mean`, `error_variance`, `scale`, `support` and
            `weights`.

        Returns
        -------
        Classifier
            Its `predict` gives the probability of each category, and the most likely one.

        Examples
        --------
        >>> import geoaccessor as ga
        >>> rain = ga.datasets.swiss_rainfall().query("train")
        >>> rain["day"] = (rain.rainfall > 150).map({True: "wet", False: "dry"})
        >>> rain.geostat.classify("day")
        <Classifier of 'day': 'dry', 'wet'>
        """
        for name in set(options) & set(NOT_FOR_CLASSIFY):
            raise GeostatError(f"Categories are not measurements, so classify takes no {name}=.")
        require_known(options, set(inspect.signature(Accessor.fit).parameters) - {"self"})
        with public_call(options.pop("progress", None)):
            return classify(self._source(), FitOptions(value=self._value(value), **options))

    def krige(self, value: Names = None, where: Places = None, **options: Any) -> Any:
        """Fit a model and predict with it, in one call.

        Parameters
        ----------
        value
            The column or variable to map. A list of several is cokriging.
        where
            Points, lines, polygons or a raster, as for `Model.predict`. None makes a new grid.
            With `auto=True`, the candidate models are tested at distances from the samples like
            those of these targets.
        options
            Any option of `fit` or of `Model.predict`. `weights` applies to the samples if they are
            averages, and to the targets if they are averages.

        Returns
        -------
        GeoDataFrame or Dataset
            `prediction` and `variance`, as from `Model.predict`.

        Examples
        --------
        >>> import geoaccessor as ga
        >>> rain = ga.datasets.swiss_rainfall().query("train")
        >>> grid = rain.geostat.krige("rainfall", resolution=10)
        >>> list(grid.data_vars)
        ['prediction', 'variance']
        """
        for_fit, for_predict = split_options(options)
        if for_fit.get("support") != "area":
            for_fit.pop("weights", None)
        elif not (for_predict.get("block") or has_shapes(where)):
            for_predict.pop("weights", None)
        with public_call(for_fit.pop("progress", None)):
            fitted = choose_and_fit(
                self._source(), FitOptions(value=self._value(value), **for_fit), where
            )
        return Model(fitted).predict(where, **for_predict)

    def variogram(
        self,
        value: Names = None,
        *,
        distance: Distance | str | None = None,
        bins: int | Sequence[float] = DEFAULT_BINS,
        max_lag: float | None = None,
        estimator: Estimator = "matheron",
        azimuth: float | Sequence[float] | None = None,
        dip: float | None = None,
        tolerance: float = 22.5,
        trend: str | Sequence[Hashable] | None = None,
        transform: Transform | TransformName | None = None,
        by: Hashable | None = None,
        time: Hashable | None = None,
        time_lags: int | Sequence[float] | None = None,
        covariates: Covariates = None,
        use_z: bool = False,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Compute the empirical variogram.

        Parameters
        ----------
        value
            A list gives cross-variograms, on the dimensions `variable` and `other`.
        bins, max_lag
            A count of equal bins up to `max_lag` (by default a third of the largest distance),
            or the bins' edges.
        estimator
            `"matheron"`, or the robust `"cressie"`.
        azimuth, tolerance
            Keep the pairs within `tolerance` degrees of a direction, clockwise from north.
            A list of directions adds the dimension `azimuth`.
        dip
            With `use_z`, keep the pairs within `tolerance` of this angle from the horizontal. 90
            gives the vertical variogram.
        trend
            A formula or a list of columns, as for `fit`. The variogram is then that of the ordinary
            least-squares residuals from this trend.
        by
            A column or dimension of replicates. Pairs are formed within each replicate, and pooled.
        time, time_lags
            Add the dimension `time_lag`. `time_lags` is a number of steps, or the lags themselves,
            and each pair counts toward the lag that is nearest to its own.
        distance, transform, covariates, use_z, progress
            As for `fit`. All the parameters of the distance must be given.

        Returns
        -------
        Dataset
            `semivariance` and the number of `pairs` along `lag`, which is the mean distance of the
            pairs in each bin. An empty bin has its midpoint as its lag, and a semivariance of NaN.

        Examples
        --------
        >>> import geoaccessor as ga
        >>> rain = ga.datasets.swiss_rainfall().query("train")
        >>> empirical = rain.geostat.variogram("rainfall", bins=[0, 20, 40, 60])
        >>> empirical.pairs.values.tolist()
        [143, 347, 485]
        """
        binning = Binning(
            bins=bins,
            max_lag=max_lag,
            estimator=estimator,
            azimuth=azimuth,
            dip=dip,
            tolerance=tolerance,
            time_lags=time_lags,
        )
        options = FitOptions(
            value=self._value(value),
            distance=distance,
            trend=trend,
            transform=transform,
            by=by,
            time=time,
            covariates=covariates,
            use_z=use_z,
        )
        with public_call(progress):
            problem, structure = self._pose(options)
            return variogram(problem, structure, ("distance",), binning)

    def covariogram(self, value: Names = None, **options: Any) -> xr.Dataset:
        """Compute the empirical covariogram and correlogram.

        Parameters
        ----------
        value, options
            As for `variogram`, but without `estimator`.

        Returns
        -------
        Dataset
            `covariance`, `correlation` and `pairs`, on the dimensions of a variogram. The
            covariance is the mean product of the residuals of a bin's pairs, and the correlation is
            the covariance divided by the mean square of those residuals.

        Examples
        --------
        >>> import geoaccessor as ga
        >>> rain = ga.datasets.swiss_rainfall().query("train")
        >>> correlation = rain.geostat.covariogram("rainfall", bins=[0, 20, 40]).correlation
        >>> correlation.round(1).values.tolist()
        [0.7, 0.3]
        """
        require_known(options, {*inspect.signature(self.variogram).parameters} - {"estimator"})
        of_differences = self.variogram(value, **options)
        with held_back():
            return covariogram(of_differences, self.variogram(value, estimator=OF_SUMS, **options))

    def variogram_map(
        self,
        value: Hashable = None,
        *,
        bins: int = 8,
        max_lag: float | None = None,
        estimator: Estimator = "matheron",
        trend: str | Sequence[Hashable] | None = None,
        transform: Transform | TransformName | None = None,
        by: Hashable | None = None,
    ) -> xr.Dataset:
        """Compute the variogram in every direction, to show whether the field is anisotropic.

        Parameters
        ----------
        bins, max_lag
            The lag vectors are sorted into square cells, `bins` of them to each side of the centre,
            as far as `max_lag`.
        value, estimator, trend, transform, by
            As for `variogram`.

        Returns
        -------
        Dataset
            `semivariance` and `pairs` on `lag_y` and `lag_x`, in the unit of the CRS. For a
            geographic CRS, both lags are in degrees of latitude.

        Examples
        --------
        >>> import geoaccessor as ga
        >>> rain = ga.datasets.swiss_rainfall().query("train")
        >>> rain.geostat.variogram_map("rainfall", bins=3).semivariance.shape
        (7, 7)
        """
        options = FitOptions(value=self._value(value), trend=trend, transform=transform, by=by)
        problem, _ = self._pose(options)
        if problem.variables > 1:
            raise GeostatError("Not supported: a variogram map of several values. Name one.")
        return variogram_map(problem, Binning(bins=bins, max_lag=max_lag, estimator=estimator))

    def distances(
        self,
        distance: Distance | str | None = None,
        other: PointsLike = None,
        *,
        time: Hashable | None = None,
        use_z: bool = False,
        progress: bool | None = None,
    ) -> xr.DataArray:
        """Compute the distances between these sites, as a model would measure them.

        Parameters
        ----------
        distance
            A plugin or its name, with every parameter given. The default is that of `fit`.
        other
            Points to measure the distances to. By default they are these sites themselves.
        time, use_z, progress
            As for `fit`.

        Returns
        -------
        DataArray
            The distances on the dimensions `site` and `other`, labelled by the rows' index.

        Examples
        --------
        >>> import geoaccessor as ga
        >>> rain = ga.datasets.swiss_rainfall().query("train")
        >>> rain.geostat.distances(ga.distance("alpha_norm", alpha=1)).shape
        (100, 100)
        """
        with public_call(progress):
            samples, structure = specify(
                self._source(), FitOptions(distance=distance, time=time, use_z=use_z)
            )
            structure = structure.learned(Observations.at(samples.sites))
            structure.require_fixed("A distance matrix", of_distances=True)
            return distance_matrix(structure, samples, other)

    def _source(self) -> Source:
        raise NotImplementedError

    def _value(self, value: Names) -> Names:
        if value is None:
            raise GeostatError("Name the column or variable to use, as in .geostat.fit('zinc').")
        return value

    def _pose(self, options: FitOptions) -> tuple[Problem, Structure]:
        """Read the samples and set up the distance for an empirical variogram."""
        # Some distances need a covariance to learn from the data. The exponential is valid with the
        # most distances. The method "wls" prepares the values in the way that a variogram needs.
        options = replace(options, covariance="exponential", method="wls")
        problem, structure = pose(*specify(self._source(), options), options)
        structure.require_fixed("A variogram", of_distances=True)
        return problem, structure


def split_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split options into those of `fit` and those of `predict`, and refuse any other."""
    known = [
        set(inspect.signature(call).parameters) - {"self"} for call in (Accessor.fit, Model.predict)
    ]
    require_known(options, known[0] | known[1])
    for_fit, for_predict = ({k: v for k, v in options.items() if k in names} for names in known)
    return for_fit, for_predict
