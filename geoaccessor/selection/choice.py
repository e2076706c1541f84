"""The entry points that turn the options of a fit into a fitted model."""

from dataclasses import replace

from geoaccessor.common import thresholds
from geoaccessor.common.errors import ApproximationWarning, FitWarning, held_back, warn
from geoaccessor.common.typing import Array
from geoaccessor.data.samples import Samples, Source
from geoaccessor.estimation.fit import fit, on_samples
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.plugin.registry import as_covariance, covariance
from geoaccessor.plugin.structure import Structure
from geoaccessor.problem.options import FitOptions
from geoaccessor.problem.prepare import pose
from geoaccessor.selection.auto import choose, rows_to_fit
from geoaccessor.selection.candidates import CLEAR_AIC_GAIN
from geoaccessor.selection.defaults import specify
from geoaccessor.selection.layering import warn_if_layered
from geoaccessor.selection.outlier_note import with_outliers_named
from geoaccessor.selection.predictors import rows_to_learn_from
from geoaccessor.solvers.algebra import is_automatic
from geoaccessor.targets.layout import Places
from geoaccessor.validity.verdict import valid_parameters

# The final fit for filling a raster stops when less than this much log-likelihood per row is left
# to gain.
_NEGLIGIBLE_GAIN_PER_ROW = 1e-4
# A fit with predictors stops with this much log-likelihood left to gain for each of its many
# parameters, which leaves them about a seventh of a standard error from their best values.
_NEGLIGIBLE_GAIN_PER_PARAMETER = 0.01


def choose_and_fit(
    source: Source, options: FitOptions, targets: Places = None, for_gaps: bool = False
) -> Fitted:
    """Read the samples and fit the specified model, or with `auto=True` the best candidate.

    `targets` are the places to be mapped, if they are known. The candidates are then
    cross-validated at the same distances from the samples as those targets have. `for_gaps` says
    that the model is for filling the gaps in a raster.
    """
    samples, specified = specify(source, options)
    if options.predictors:
        options = replace(
            options, negligible_gain=_NEGLIGIBLE_GAIN_PER_PARAMETER * len(specified.free)
        )
        if is_automatic(options.neighbors) and (rows := rows_to_learn_from(samples)) is not None:
            return _fit_to_subset(samples, rows, specified, options)
    if options.auto:
        return with_outliers_named(choose(samples, specified, options, targets))
    if specified.of_areas and options.covariance is None and "smoothness" in specified.parameters:
        fitted = _rough_or_smooth(samples, specified, options)
    elif for_gaps and _may_gain_a_term(samples, specified, options):
        fitted = _one_term_or_two(samples, specified, options)
    else:
        fitted = fit(samples, specified, options)
    warn_if_layered(fitted, options)
    is_smoothness_free = any(name.endswith("smoothness") for name in specified.free)
    if is_smoothness_free and samples.supports is not None and samples.supports.dimensions.all():
        warn(
            "Averages hardly tell the smoothness, and an estimate that is too high makes the "
            "intervals at points far too narrow. Give smoothness=, or leave the covariance out.",
            FitWarning,
        )
    return with_outliers_named(fitted)


def _fit_to_subset(
    samples: Samples, rows: Array, specified: Structure, options: FitOptions
) -> Fitted:
    """Estimate a model from some of the rows, and return it with all of them as its data."""
    with held_back():  # The plugins must have seen every row, with its categories and its range.
        specified = pose(samples, specified, options)[1]
    fitted = (choose if options.auto else fit)(samples[rows], specified, options)
    note = f"The parameters were estimated from {len(rows):,} of the rows. Maps use all of them."
    report = replace(
        fitted.report, loglik=None, vecchia_kl=None, notes=(*fitted.report.notes, note)
    )
    settings = replace(fitted.settings, parameter_uncertainty=False)
    options = replace(options, transform=fitted.observation.transform)
    return on_samples(replace(fitted, report=report, settings=settings), samples, options)


def _rough_or_smooth(samples: Samples, specified: Structure, options: FitOptions) -> Fitted:
    """Fit the default Matérn to averages, with a smoothness of 0.5, or 1.5 if clearly better.

    Averages carry little information about the smoothness, and one that is too high gives far too
    narrow intervals at points. So the smoothness is not estimated freely, and the rough model is
    preferred in case of doubt.
    """
    with held_back() as warnings:
        fitted = fit(samples, specified, options)
    smooth = replace(fitted.specified, covariance=covariance("matern", smoothness=1.5))
    # An ApproximationWarning suggests that the averages need more nodes than are allowed. That
    # happens when they are nearly independent, and they then say nothing about the smoothness.
    is_resolved = not any(warning.category is ApproximationWarning for warning in warnings)
    if is_resolved and options.method != "wls" and not valid_parameters(smooth).unprovable:
        with held_back() as of_rival:
            rival = fit(samples, smooth, options)
        if rival.aic < fitted.aic - CLEAR_AIC_GAIN - 2 * (fitted.vecchia_kl + rival.vecchia_kl):
            fitted, warnings = rival, of_rival
    for warning in warnings:
        warning.issue()
    return fitted


def _one_term_or_two(samples: Samples, specified: Structure, options: FitOptions) -> Fitted:
    """Fit the default model, with an exponential term added if that clearly lowers the AIC.

    This is for filling the gaps in dense data. Their likelihood is dominated by adjacent rows, so a
    single term gets a short range, and its map falls back to the mean inside a gap. A second term
    can model the long range. The gain must also exceed what the error of the approximate likelihood
    could explain.
    """
    rows = rows_to_fit(samples, specified, options)
    part = samples if rows is None else samples[rows]
    nested = replace(specified, covariance=specified.covariance + as_covariance("exponential"))
    with held_back():
        best = fit(part, specified, options)
        is_plain = best.observation.exact_rows.all()
        if is_plain and best.vecchia_kl and not valid_parameters(nested).unprovable:
            rival = fit(part, nested, options)
            best = rival if rival.aic < best.aic - CLEAR_AIC_GAIN - 2 * best.vecchia_kl else best
    options = replace(options, negligible_gain=_NEGLIGIBLE_GAIN_PER_ROW * len(samples))
    return fit(samples, best.specified, options, near=best.structure)


def _may_gain_a_term(samples: Samples, specified: Structure, options: FitOptions) -> bool:
    """Return whether `_one_term_or_two` applies: to a default model of one large variable."""
    is_default = (
        options.covariance is None and is_automatic(options.neighbors) and not options.predictors
    )
    is_plain = len(samples.names) == 1 and options.method != "wls"
    return is_default and is_plain and samples.largest_replicate > thresholds.EXACT_FIT_UP_TO
