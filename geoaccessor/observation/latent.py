"""Observation models with a latent field, for counts, presence and censored values.

Behind each row lies a latent Gaussian value. The linear algebra sees a pseudo-observation in place
of the measurement. That is a Gaussian value with a known error variance, chosen to carry the same
information about the latent value.
"""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from geoaccessor.common.errors import ApproximationWarning, FitWarning, Note
from geoaccessor.common.typing import Array, Rows
from geoaccessor.data.sites import Observations
from geoaccessor.observation.box_cox import with_best_exponent
from geoaccessor.observation.families.laplace import Laplace, Slopes
from geoaccessor.observation.families.likelihood import FamilyLikelihood
from geoaccessor.observation.families.measurements import Measurements
from geoaccessor.observation.families.propagation import Cavity, Propagation
from geoaccessor.observation.families.pseudo_observations import Approximation
from geoaccessor.observation.families.scores import family_scores
from geoaccessor.observation.families.separation import estimable_rows
from geoaccessor.observation.model import (
    Batched,
    Conditioned,
    Fitting,
    ObservationModel,
    PairStatistic,
    ProperScore,
    RowMapper,
)
from geoaccessor.observation.predictive import Predictive
from geoaccessor.observation.transform_names import TransformName
from geoaccessor.observation.transforms import Link
from geoaccessor.plugin.component import Path
from geoaccessor.plugin.family import Family
from geoaccessor.plugin.hooks import hooks
from geoaccessor.plugin.structure import FAMILY
from geoaccessor.regression.batch import Batch
from geoaccessor.regression.leave_out import LeftOut
from geoaccessor.regression.likelihood import GlsTrend
from geoaccessor.solvers.algebra import Algebra
from geoaccessor.solvers.interface import Inverse
from geoaccessor.solvers.kernel import Kernel

# The likelihood is found by iteration, so its precision is limited. With exact algebra, the first
# figure is its error per value. With neighbours, the second is its total error, which corresponds
# to estimates a third of a standard error from the maximum.
_PRECISION_PER_VALUE, _PRECISION_FROM_NEIGHBORS = 1e-8, 0.05
# `Linked.matched` stops when the map agrees with the rows to within this many standard errors, or
# after this many steps.
_MATCHED, _MOST_MATCHING_STEPS = 0.05, 60
_UNMATCHED = Note(
    "The map did not settle on the totals of the rows, so it may not add up to them. The field "
    "varies too much within their shapes: use smaller ones, or fix the sill at a smaller value.",
    ApproximationWarning,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Latent(ObservationModel):
    """The base class of the models that krige pseudo-observations.

    `pseudo` has shape `(rows, 2)`, and holds each row's pseudo-observation and its error variance.
    It is None until the fit has computed them, and until then a first guess is used.
    """

    couples_its_rows = True

    family: Family
    pseudo: Array | None = None

    def __getitem__(self, rows: Rows) -> Self:
        pseudo = None if self.pseudo is None else self.pseudo[rows]
        return replace(self, samples=self.samples[rows], pseudo=pseudo)

    @cached_property
    def measurements(self) -> Measurements:
        return self._measure()

    @abstractmethod
    def _measure(self) -> Measurements:
        """Return the rows' measurements, with a first guess at their latent values."""

    def _approximation(self, restricted: bool) -> Approximation:
        return Propagation()

    @property
    def values(self) -> Array:
        return self._pseudo_or_guess[:, :1]

    @property
    def errors(self) -> Array:
        return self._pseudo_or_guess[:, 1:]

    @property
    def exact_rows(self) -> Array:
        return self.measurements.is_exact

    @property
    def batch_keys(self) -> Array:
        """A distinct key for each row, so that no replicates share a batch.

        Each replicate's pseudo-observations have their own error variances.
        """
        return np.arange(len(self.samples))[:, None]

    def usable_rows(self, data: Batched, categories: Mapping[Hashable, Array]) -> Array:
        batches = data.batches if np.isfinite(self.values).all() else ()
        measured = [self._measured_in(batch) for batch in batches]
        return estimable_rows(self.samples, self.measurements, batches, measured, categories)

    def likelihood(
        self, batches: Sequence[Batch], kernel: Kernel, algebra: Algebra, restricted: bool
    ) -> FamilyLikelihood:
        measured = [self._measured_in(batch) for batch in batches]
        return FamilyLikelihood(
            batches, measured, self._approximation(restricted), kernel, algebra, restricted
        )

    def log_jacobian(self, batches: Sequence[Batch]) -> float:
        rows = np.concatenate([batch.rows[:, 0] for batch in batches])
        return float(self._log_slopes[rows].sum())

    def parameter_size(self, path: Path) -> float:
        measured = self.measurements
        sizes = hooks(self.family).parameter_sizes(measured.values, measured.columns)
        return {(*FAMILY, name): size for name, size in sizes.items()}.get(path, 1.0)

    def least_tolerance(self, algebra: Algebra, count: int) -> float:
        return _PRECISION_PER_VALUE * count if algebra.is_exact else _PRECISION_FROM_NEIGHBORS

    def refined(self, fitting: Fitting, profiled: bool) -> tuple[Self, float]:
        data, kernel, algebra, restricted = fitting

        def loss(trial: Latent, batches: Sequence[Batch]) -> float:
            return trial.likelihood(batches, kernel, algebra, restricted)(kernel).value

        return with_best_exponent(self, data, loss)

    def conditioned(self, fitting: Fitting) -> Conditioned:
        data, kernel, algebra, restricted = fitting
        with algebra.blas_threads(max(len(batch.points) for batch in data.batches)):
            evaluation = self.likelihood(data.batches, kernel, algebra, restricted)(kernel)
        pseudo = np.empty((len(self.samples), 2))
        loss = evaluation.one_sided.penalty(kernel)
        for batch, settled in zip(data.batches, evaluation.settled, strict=True):
            # Laplace's method finds the mode of the latent values. Correcting the
            # pseudo-observations for the skew makes kriging give nearly their mean instead.
            values, errors, _ = settled.kriged.pseudo
            values = self._subtracted_from(batch) + values - errors * settled.skew
            pseudo[batch.rows[:, 0]] = np.column_stack([values, errors])
            loss += settled.value if batch in data.likelihood_batches else 0.0
        settled_model = replace(self, family=kernel.structure.family or self.family, pseudo=pseudo)
        pseudo = pseudo.copy()
        for batch in data.under(settled_model).batches:
            if self.exact_rows[batch.rows].all():
                continue
            if inverse := algebra.sharper_inverse(batch.points, kernel, batch.design):
                pseudo[batch.rows[:, 0]] = settled_model._after_one_more_round(
                    batch, inverse, kernel
                )
        has_converged = all(settled.converged for settled in evaluation.settled)
        return Conditioned(
            replace(settled_model, pseudo=pseudo),
            loglik=self.log_jacobian(data.likelihood_batches) - loss,
            notes=() if has_converged else (_unsettled_note(restricted),),
        )

    def unconditioned(self) -> Self:
        return self if self.pseudo is None else replace(self, pseudo=None)

    @property
    def observed(self) -> Array:
        measured = self.measurements
        return hooks(self.family).rate(measured.values, measured.columns)[:, None]

    @property
    def exposures(self) -> Array:
        ones = np.ones(len(self.samples))
        return 1 / hooks(self.family).rate(ones, self.measurements.columns)[:, None]

    def left_out_variances(
        self, batch: Batch, left_out: LeftOut, kernel: Kernel, squares: Callable[[], Array]
    ) -> Array:
        """Return the latent values' variances, which exclude the pseudo-observations' errors."""
        latent = left_out.variances[:, None] - self.errors[batch.rows[:, 0]]
        return np.maximum(latent, kernel.structure.nugget)

    @property
    def has_family(self) -> bool:
        return type(self.family) is not Family

    def semivariances(
        self,
        empirical: xr.DataArray,
        residuals: Callable[[], Array],
        binned: Callable[[PairStatistic], xr.DataArray],
    ) -> xr.DataArray:
        """Return the expected latent semivariances, given each pair's pseudo-observations.

        Subtracting the error variances from the variogram of the pseudo-observations would be
        biased, and could even be negative, because those variances depend on the values.
        """
        detrended, errors = residuals(), self.errors[:, 0]

        def expected_given_the_pair(i: Array, j: Array, modelled: Array) -> Array:
            noise = (errors[i] + errors[j]) / 2
            gain = np.divide(modelled, modelled + noise, out=np.ones(len(i)), where=noise > 0)
            return np.square(gain * (detrended[i] - detrended[j])) / 2 + (1 - gain) * modelled

        return binned(expected_given_the_pair)

    def describe(self, restricted: bool) -> list[tuple[str, str]]:
        facts = [("family", f"{self.family!r}, by {self._approximation(restricted).name}")]
        if isinstance(self.transform, Link) and self.transform.meaning:
            facts.append(("link", self.transform.meaning))
        return facts

    def saved(self) -> dict[str, Any]:
        return super().saved() | {"working": self.pseudo}

    @property
    def _pseudo_or_guess(self) -> Array:
        return self.measurements.guess if self.pseudo is None else self.pseudo

    @property
    def _log_slopes(self) -> Array:
        """Each row's term in the log Jacobian, which is 0 unless the row has an exact value."""
        return np.where(self.exact_rows, self.transform.log_slope(self.samples.values[:, 0]), 0.0)

    def _measured_in(self, batch: Batch) -> Measurements:
        """Return a batch's measurements, with `base` set to what was subtracted from its values.

        That is the batch's trend or known mean, plus the samples' offsets.
        """
        rows = batch.rows[:, 0]
        base = self._subtracted_from(batch) + self.samples.offsets[rows, 0]
        return replace(self.measurements[rows], base=base)

    def _subtracted_from(self, batch: Batch) -> Array:
        """Return the trend or known mean that a batch has subtracted from its values."""
        return self.values[batch.rows[:, 0], 0] - batch.values[:, 0]

    def _after_one_more_round(self, batch: Batch, inverse: Inverse, kernel: Kernel) -> Array:
        """Return a batch's pseudo-observations after one more round of expectation propagation.

        The result has shape `(n, 2)`, like `pseudo`. The `inverse` draws on all the rows, because
        with noisy data the nearest neighbours alone say too little about a latent value.
        """
        measured, entries = self._measured_in(batch), np.arange(len(batch.points))
        residuals = GlsTrend.of(batch, inverse).residuals
        solved, precisions = inverse.solve_with_entries(residuals, entries, entries)
        values, errors = batch.values[:, 0].copy(), self.errors[batch.rows[:, 0], 0]
        means = values - solved[:, 0] / precisions
        variances = np.maximum(1 / precisions - errors, measured.least_variance(kernel))
        rows = ~measured.is_exact
        cavity = Cavity(means[rows], variances[rows], values[rows], errors[rows])
        _, shifts, reductions = cavity.tilted(measured[rows])
        values[rows], errors[rows] = cavity.matching(shifts, reductions)
        return np.column_stack([self._subtracted_from(batch) + values, errors])


@dataclass(frozen=True, eq=False, kw_only=True)
class _ScoredByProbability(Latent):
    """A model that predicts a rate or an uncensored value, and not the measurement itself.

    It is scored by the probability that it gives to each measurement.
    """

    # The exponential of the log score is the inverse of a typical probability.
    proper_score = ProperScore("log_score", "exp(log_score)", np.exp)

    def zscores(self, variable: int, rows: Array, predictive: Predictive) -> Array:
        return self.scores(variable, rows, predictive)["zscore"]

    def scores(self, variable: int, rows: Array, predictive: Predictive) -> dict[str, Array]:
        zscores, log_densities = family_scores(self.measurements[rows], predictive)
        return {"zscore": zscores, "log_score": -(log_densities + self._log_slopes[rows])}


@dataclass(frozen=True, eq=False, kw_only=True)
class Linked(_ScoredByProbability):
    """The model in which each value has the family's density, given its latent value.

    The family's link serves as the transform.
    """

    matches_its_map = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "transform", Link(self.family))

    def _measure(self) -> Measurements:
        return Measurements.with_density(self.samples, self.family, self.transform)

    def _approximation(self, restricted: bool) -> Approximation:
        return Propagation() if restricted else Laplace()

    def for_plugins(self) -> Observations:
        guess = self.measurements.guess[:, :1]
        samples = self.samples
        return Observations(sites=samples.sites, values=guess, replicates=samples.replicates)

    def matched(self, map_rows: RowMapper, nugget: Any) -> Conditioned:
        """Adjust the pseudo-observations of areas until the map agrees with the measurements.

        The fit treats an area's rate as the inverse link of its average latent value. The map's
        rate over the area is instead the average of the inverse link, which for counts is larger.
        Newton's method corrects for that. At its solution, the derivative of each measurement's log
        density, taken at the map's rate over the area, equals `V⁻¹r` for that row (`pulls`). With
        Poisson counts, the map then adds up to their total. The error variances from the fit are
        kept, so that the map's variances do not change.
        """
        values, kept_errors = self._pseudo_or_guess.T
        model, errors, measured = self, kept_errors, self.measurements
        noise = nugget * kept_errors / (nugget + kept_errors)
        for _ in range(_MOST_MATCHING_STEPS):
            signal, linked, supports, shifts = map_rows(model, noise)
            pulls = (values - signal) / (errors + nugget)
            slopes = Slopes.of(measured, linked + nugget * pulls)
            unbalanced, information = slopes.score - pulls, slopes.information
            size = max(
                np.abs(unbalanced / np.sqrt(1 + information)).max(),
                np.abs(unbalanced.sum() / np.sqrt(1 + information.sum())),
            )
            if size < _MATCHED:
                break
            errors = 1 / information
            values = signal + shifts + (errors + nugget) * pulls + errors * unbalanced
            model = replace(model.over(supports), pseudo=np.column_stack([values, errors]))
        pseudo = np.column_stack([signal + shifts + (kept_errors + nugget) * pulls, kept_errors])
        model = replace(self.over(supports), pseudo=pseudo)
        return Conditioned(model, notes=() if size < 10 * _MATCHED else (_UNMATCHED,))

    def transforms_to_try(self, values: Array) -> list[TransformName]:
        return []

    def saved(self) -> dict[str, Any]:
        return super().saved() | {"transform": (None, {})}


@dataclass(frozen=True, eq=False, kw_only=True)
class Censored(_ScoredByProbability):
    """The model in which each transformed value is the latent one, but some have only limits."""

    def _measure(self) -> Measurements:
        values = self.samples.values[:, 0]
        limits = self._given_limits()
        limits[np.isfinite(limits)] = self.transform.forward(limits[np.isfinite(limits)])
        guess = self.transform.forward(values)
        return Measurements.with_limits(self.samples, self.family, limits, guess)

    @property
    def observed(self) -> Array:
        return np.where(self.exact_rows[:, None], super().observed, np.nan)

    @property
    def value_limits(self) -> Array:
        return np.where(self.exact_rows, [[-np.inf], [np.inf]], self._given_limits())

    def transforms_to_try(self, values: Array) -> list[TransformName]:
        """Name the usual transforms, except normal scores: these ties are already censored."""
        return [name for name in super().transforms_to_try(values) if name != "normal_score"]

    def _given_limits(self) -> Array:
        values, columns = self.samples.values[:, 0], self.samples.family_columns
        return np.array(hooks(self.family).limits(values, columns), dtype=float)


def _unsettled_note(restricted: bool) -> Note:
    return Note(
        "The iteration for the latent field did not settle, so the map is unreliable. Fix the sill "
        "at a smaller value, as in ga.covariance('exponential', sill=2)"
        + (", or fit with method='ml'." if restricted else "."),
        FitWarning,
    )
