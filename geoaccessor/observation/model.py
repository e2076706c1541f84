"""The observation model: how the measured values arise from the Gaussian field.

The likelihood and the kriging routine know only Gaussian values with known errors. An observation
model turns the samples into such values, and turns a Gaussian prediction back into a distribution
on the scale of the samples. The methods below are all that the rest of the package may ask.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
import xarray as xr

from geoaccessor.common.caching import PicklesWithoutCaches
from geoaccessor.common.errors import Note
from geoaccessor.common.typing import Array, Rows
from geoaccessor.data.samples import Samples
from geoaccessor.data.sites import Observations, Sites
from geoaccessor.data.supports.sampled import SampleSupports
from geoaccessor.observation.families.likelihood import FamilyLikelihood
from geoaccessor.observation.normal_score import NormalScore
from geoaccessor.observation.predictive import Predictive, PredictiveOfAverages
from geoaccessor.observation.transform_names import TransformName, as_transform
from geoaccessor.observation.transforms import Transform
from geoaccessor.plugin.component import Path
from geoaccessor.regression.batch import Batch
from geoaccessor.regression.leave_out import LeftOut
from geoaccessor.regression.likelihood import Evaluation, Likelihood
from geoaccessor.solvers.algebra import Algebra
from geoaccessor.solvers.kernel import Kernel

AnyLikelihood = Likelihood | FamilyLikelihood
# A function that gives a number for each pair of samples. It takes the pairs' first rows, their
# second rows, and the model's semivariances between them.
PairStatistic = Callable[[Array, Array, Array], Array]

# A map that dips under zero by less than this share of the samples' mean is not worth a warning.
_BELOW_ZERO = 1e-3


class Batched(Protocol):
    """The samples in batches, with an observation model's values. `Problem` implements this."""

    @property
    def batches(self) -> tuple[Batch, ...]: ...
    @property
    def informative_batches(self) -> tuple[Batch, ...]: ...
    @property
    def likelihood_batches(self) -> tuple[Batch, ...]: ...
    def under(self, observation: "ObservationModel") -> "Batched": ...


class Fitting(NamedTuple):
    """The current state of a fit: its data, its covariance, and how the likelihood is computed."""

    data: Batched
    kernel: Kernel
    algebra: Algebra
    restricted: bool


class Conditioned(NamedTuple):
    """An observation model that is ready for prediction, with any notes for the user.

    `loglik` replaces the log-likelihood that the search found, unless it is None.
    """

    observation: "ObservationModel"
    loglik: float | None = None
    notes: tuple[Note, ...] = ()


class RowAverages(NamedTuple):
    """The averages of a map over the supports of the samples, for `ObservationModel.matched`.

    Attributes
    ----------
    signal
        The kriged average of the field over each row's support, on the transformed scale.
    linked
        The transform of the map's average: the map is averaged over each support on the original
        scale, and that average is then transformed.
    supports
        The rows' supports, with offsets that allow for averaging after the back-transform instead
        of before it. A change of the trend moves the average most where the back-transform is
        steepest, so the nodes for the trend are weighted by that slope.
    shifts
        The change in each `signal` that those new weights cause.
    """

    signal: Array
    linked: Array
    supports: SampleSupports
    shifts: Array


# A function that kriges the nodes of each row under an observation model, and averages the results.
# Its second argument is a variance for each row, to add before the back-transform.
RowMapper = Callable[["ObservationModel", Array], RowAverages]


class ProperScore(NamedTuple):
    """The proper scoring rule by which a model's predictions are compared.

    `column` names its column in the scores, and `label` names it in prose. `as_positive` turns a
    mean score into a positive number, so that ratios of scores make sense.
    """

    column: str
    label: str
    as_positive: Callable[[Array], Array]


@dataclass(frozen=True, eq=False, kw_only=True)
class ObservationModel(PicklesWithoutCaches, ABC):
    """The link between the samples and the Gaussian field.

    `transform` maps from the scale of the predictions to that of the field. The default
    implementations are those for plain Gaussian values.
    """

    proper_score: ClassVar[ProperScore] = ProperScore("crps", "CRPS", np.asarray)
    # The class that evaluates the Gaussian likelihood. It determines how the scale is treated.
    evaluation: ClassVar[type[Evaluation]] = Evaluation
    # Whether a constant replicate is predicted as that constant, and so needs no warning.
    handles_constant_replicates: ClassVar[bool] = False
    # Whether `matched` makes the map average to the samples. Their supports then need fewer nodes.
    matches_its_map: ClassVar[bool] = False
    # Whether outliers get little weight, so that they need no warning.
    resists_outliers: ClassVar[bool] = False
    # Whether the `values` and spreads of some rows would change if other rows were left out.
    couples_its_rows: ClassVar[bool] = False

    samples: Samples
    transform: Transform

    def __getitem__(self, rows: Rows) -> Self:
        return replace(self, samples=self.samples[rows])

    # The inputs of the linear algebra.

    def over(self, supports: SampleSupports | None) -> Self:
        """Return the same model with other supports, that is, other nodes or weights."""
        if supports is self.samples.supports:
            return self
        return replace(self, samples=replace(self.samples, supports=supports))

    @property
    @abstractmethod
    def values(self) -> Array:
        """The Gaussian values or pseudo-observations to krige, with shape `(rows, variables)`."""

    @property
    @abstractmethod
    def errors(self) -> Array | None:
        """The known error variances of `values`, if they have any."""

    @property
    @abstractmethod
    def exact_rows(self) -> Array:
        """A mask of the rows that measure the field itself, rather than a count or a limit."""

    @property
    @abstractmethod
    def batch_keys(self) -> Array:
        """Further keys, of shape `(rows, k)`, in which replicates must agree to share a batch."""

    def spreads_at(self, sites: Sites) -> Array:
        """Return each site's standard deviation, as a multiple of the typical one."""
        return np.ones(len(sites))

    def for_plugins(self) -> Observations:
        """Return the samples on the field's scale, for a distance or covariance to learn from."""
        samples = self.samples
        values = self.transform.forward(samples.values)
        return Observations(sites=samples.sites, values=values, replicates=samples.replicates)

    def usable_rows(self, data: Batched, categories: Mapping[Hashable, Array]) -> Array:
        """Return a mask of the rows whose trend has a finite estimate. Raise an error if none has.

        `categories` has each row's label in each of the trend's categorical columns.
        """
        return np.ones(len(self.samples), dtype=bool)

    # The fit.

    @abstractmethod
    def likelihood(
        self, batches: Sequence[Batch], kernel: Kernel, algebra: Algebra, restricted: bool
    ) -> AnyLikelihood:
        """Return minus the log-likelihood as a function of the kernel, without the Jacobian."""

    @abstractmethod
    def log_jacobian(self, batches: Sequence[Batch]) -> float:
        """Return the term that turns the log-likelihood of `values` into that of the samples."""

    def least_tolerance(self, algebra: Algebra, count: int) -> float:
        """Return the smallest gain that the log-likelihood of `count` values can resolve."""
        return 0.0

    def parameter_size(self, path: Path) -> float:
        """Return a typical size of a family's parameter that depends on the unit of the values.

        The start that the parameter at `path` declares is a multiple of this size.
        """
        return 1.0

    @property
    def parameters(self) -> dict[str, float]:
        """The estimates that a model shows beside those of its plugins, by name."""
        return self.transform.parameters

    def parameter_count(self, batches: Sequence[Batch]) -> int:
        """Count what the observation model estimates, for the AIC."""
        return len(self.parameters)

    @property
    def needs_refining(self) -> bool:
        """Whether the model has its own parameters, to estimate in turns with the covariance."""
        return bool(self.parameters)

    @abstractmethod
    def refined(self, fitting: Fitting, profiled: bool) -> tuple[Self, float]:
        """Return a copy whose own parameters are optimal for the kernel, and how far they moved.

        `profiled` says whether the common scale of the kernel's variances is profiled out.
        """

    def conditioned(self, fitting: Fitting) -> Conditioned:
        """Return the model with its `values` computed for the final kernel."""
        return Conditioned(self)

    def unconditioned(self) -> Self:
        """Undo `conditioned`, so that the `values` no longer depend on any kernel."""
        return self

    def matched(self, map_rows: RowMapper, nugget: Any) -> Conditioned:
        """Adjust the `values` of averages, if the map would otherwise not average to the data."""
        return Conditioned(self)

    # Prediction.

    @property
    def value_limits(self) -> Array | None:
        """The limits, as `(2, rows)`, of the values that were not measured exactly, if any."""
        return None

    def noise_factor(self) -> float:
        """Return the variance of a new observation's noise, as a multiple of the nugget."""
        return 1.0

    def predictive(self, means: Array, variances: Array) -> Predictive:
        """Return the distribution that goes with Gaussian predictions of the field."""
        return Predictive(means, variances, self.transform)

    def predictive_of_averages(self, means: Array, variances: Array) -> Predictive:
        """Return the distribution of averages that have these moments on the original scale."""
        return PredictiveOfAverages(means, variances, self.transform)

    @property
    def is_linear(self) -> bool:
        """Whether predictions are of the Gaussian field itself, with no back-transform."""
        return self.transform.is_identity

    def replicate_scales(self, batch: Batch, squares: Callable[[], Array]) -> Array:
        """Return the factor on each replicate's prediction variances.

        `squares` returns each replicate's `r'V⁻¹r`. It is a function so that this is computed only
        if it is needed.
        """
        return np.ones(len(batch.replicates))

    def prediction_warnings(self, predictive: Predictive, offers_auto: bool) -> Iterator[str]:
        """Yield a warning for each implausible feature of a prediction.

        The second axis of `predictive.means` is that of the variables. `offers_auto` says whether a
        warning may suggest `auto=True`.
        """
        if self.transform.explodes(predictive.variances).any():
            yield (
                "At some targets the variance of the logarithm is so large that the "
                "back-transformed mean is over 5 times the median, and says little. They lie far "
                "from all samples, are connected to none, or have a poorly known trend. Mask them, "
                "or map the median with quantiles=0.5."
            )
        if not (self.transform.is_identity and (predictive.means < 0).any()):
            return
        samples, auto = self.samples, " or auto=True" if offers_auto else ""
        drift = " If a covariate has the same unit, transform it too, as in trend='sqrt(radar)'."
        for index, (name, values) in enumerate(zip(samples.names, samples.values.T, strict=True)):
            lowest, margin = np.nanmin(values), _BELOW_ZERO * np.nanmean(values) + 1e-300
            if lowest >= 0 and (predictive.means[:, index] < -margin).any():
                yield (
                    f"No sample of {name!r} is negative, but the map falls below zero. If that "
                    f"cannot be, fit with transform={'log' if lowest else 'sqrt'!r}{auto}."
                    + (drift if samples.sites.columns else "")
                )

    # Validation.

    @property
    def observed(self) -> Array:
        """The samples on the scale of the predictions, with NaN where only a limit is known."""
        return self.samples.values

    @property
    def exposures(self) -> Array:
        """The factors, as `(rows, 1)`, that turn `observed` into the unit of the samples."""
        return np.ones((len(self.samples), 1))

    @abstractmethod
    def left_out_variances(
        self, batch: Batch, left_out: LeftOut, kernel: Kernel, squares: Callable[[], Array]
    ) -> Array:
        """Return the predictive variance of each entry that was left out, for each replicate."""

    def zscores(self, variable: int, rows: Array, predictive: Predictive) -> Array:
        """Return numbers for some rows that are standard Gaussian if the predictions are right."""
        return predictive.zscore(self.samples.values[rows, variable])

    def scores(self, variable: int, rows: Array, predictive: Predictive) -> dict[str, Array]:
        """Return the columns that tell how well some rows were predicted.

        These are the z-scores, and under a transform also the CRPS. Without a transform the CRPS
        follows from the errors and variances, so it needs no column.
        """
        values = self.samples.values[rows, variable]
        columns = {"zscore": self.zscores(variable, rows, predictive)}
        return columns | ({} if self.transform.is_identity else {"crps": predictive.crps(values)})

    def why_incomparable(self, other: "ObservationModel", values: Array) -> str | None:
        """Say why two likelihoods of the same `values` cannot be compared, if they cannot."""
        if self.exact_rows.sum() != other.exact_rows.sum():
            return "one is a probability where the other is a density. Use the scores."
        are_alike = self.transform.name == other.transform.name
        differing = () if are_alike else (self.transform, other.transform)
        for transform in differing:
            if not transform.has_density(values):
                return (
                    f"under transform={transform.name!r} these values have no density, as zeros "
                    "and ranks have none. Use the scores."
                )
        return None

    @property
    def has_family(self) -> bool:
        """Whether the user chose a family, which `auto=True` must then keep."""
        return False

    def transforms_to_try(self, values: Array) -> list[TransformName]:
        """Name the transforms that `auto=True` may try on these values.

        Normal scores are among them only if many values are tied.
        """
        names: list[TransformName] = ["sqrt", "log"]
        if values.shape[1] == 1 and NormalScore().learned(values).ties(values).any():
            names.append("normal_score")
        return [name for name in names if not as_transform(name).outside(values).any()]

    def semivariances(
        self,
        empirical: xr.DataArray,
        residuals: Callable[[], Array],
        binned: Callable[[PairStatistic], xr.DataArray],
    ) -> xr.DataArray:
        """Return the empirical variogram to draw beside the model's curve.

        `empirical` is the variogram of `values`. A model that needs a different one can get the
        detrended values from `residuals`, and average any statistic of the pairs with `binned`.
        """
        return empirical

    # What users read, and what is saved.

    @property
    def transform_name(self) -> str:
        return self.transform.name or "none"

    @property
    def labels(self) -> list[str]:
        """The variables' names on the scale of the field, such as `log(zinc)`."""
        transform = self.transform.name
        return [f"{transform}({name})" if transform else str(name) for name in self.samples.names]

    @property
    def titles(self) -> list[str]:
        """The variables' names on the scale of the predictions, such as `the rate of cases`."""
        prefix = "" if (self.exposures == 1).all() else "the rate of "
        return [f"{prefix}{name}" for name in self.samples.names]

    def describe(self, restricted: bool) -> list[tuple[str, str]]:
        """Return lines for the summary, each a label and a text."""
        return []

    def saved(self) -> dict[str, Any]:
        """Return this model's entries in a model file, which `saved_observation_model` reads."""
        fields = {name: value for name, value in vars(self.transform).items() if value is not None}
        return {"transform": (self.transform.name, fields)}
