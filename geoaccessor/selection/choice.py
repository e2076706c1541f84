"""The entry points that turn the options of a fit into a fitted model."""

from dataclasses import replace

from geoaccessor.common.errors import ApproximationWarning, FitWarning, held_back, warn
from geoaccessor.data.samples import Samples, Source
from geoaccessor.estimation.fit import fit, fit_problem
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.plugin.registry import as_covariance, covariance
from geoaccessor.plugin.structure import Structure
from geoaccessor.problem.options import FitOptions
from geoaccessor.selection.auto import choose
from geoaccessor.selection.candidates import PLAIN_GAIN
from geoaccessor.selection.defaults import specify
from geoaccessor.selection.layering import warn_if_layered
from geoaccessor.selection.outlier_note import with_outliers_named
from geoaccessor.solvers.algebra import is_automatic
from geoaccessor.targets.layout import Places
from geoaccessor.validity.verdict import valid_parameters


def choose_and_fit(source: Source, options: FitOptions, targets: Places = None) -> Fitted:
    """Read the samples and fit the specified model, or with `auto=True` the best candidate.

    `targets` are those of the map, if they are known. Candidates are judged in gaps like theirs.
    """
    samples, specified = specify(source, options)
    if options.auto:
        return with_outliers_named(choose(samples, specified, options, targets))
    if specified.of_areas and options.covariance is None and "smoothness" in specified.parameters:
        fitted = _rough_or_smooth(samples, specified, options)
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


def _rough_or_smooth(samples: Samples, specified: Structure, options: FitOptions) -> Fitted:
    """Fit the default Matérn to averages, with a smoothness of 0.5, or 1.5 if clearly better.

    Averages hardly tell the smoothness, and one that is too high gives far too narrow intervals at
    points. So it is not estimated freely, and the rough model has the benefit of the doubt.
    """
    with held_back() as warnings:
        fitted = fit(samples, specified, options)
    smooth = replace(fitted.specified, covariance=covariance("matern", smoothness=1.5))
    # Averages that are nearly independent, which is what exhausts the nodes, tell no smoothness.
    is_resolved = not any(warning.category is ApproximationWarning for warning in warnings)
    if is_resolved and options.method != "wls" and not valid_parameters(smooth).unprovable:
        with held_back() as of_rival:
            rival = fit(samples, smooth, options)
        if rival.aic < fitted.aic - PLAIN_GAIN - 2 * (fitted.vecchia_kl + rival.vecchia_kl):
            fitted, warnings = rival, of_rival
    for warning in warnings:
        warning.issue()
    return fitted


def suited_to_gaps(fitted: Fitted, options: FitOptions) -> Fitted:
    """Add an exponential term to a default fit of dense data, if that clearly lowers the AIC.

    This is for filling the gaps in a raster. Vecchia's likelihood is dominated by adjacent rows, so
    a single term gets a short range, and its map falls back to the mean inside a gap. A second term
    can model the long range. The gain must also exceed what the error of the approximate likelihood
    could explain.
    """
    problem, specified = fitted.problem, fitted.specified
    is_default = options.covariance is None and is_automatic(options.neighbors) and not options.auto
    is_plain = problem.variables == 1 and fitted.observation.exact_rows.all()
    if not (is_default and is_plain and options.method != "wls" and fitted.vecchia_kl):
        return fitted
    nested = replace(specified, covariance=specified.covariance + as_covariance("exponential"))
    if valid_parameters(nested).unprovable:
        return fitted
    rival, _ = fit_problem(problem, nested, fitted.settings)
    return rival if rival.aic < fitted.aic - PLAIN_GAIN - 2 * fitted.vecchia_kl else fitted
