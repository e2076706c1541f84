"""The note by which a fit names its outliers."""

from dataclasses import replace

from geoaccessor.common import thresholds
from geoaccessor.common.errors import DataWarning, counted, some, warn
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.validation.outliers import are_harmful, find_outliers

# Outliers that harm the map get a warning, and not only a note in the summary, if one has a z-score
# above this. The true extremes of skewed data seldom do, and a slipped decimal point usually does.
_GROSS_ZSCORE = 12.0
_CHECK = "Nothing was dropped. Check those values for typing errors."
_REMEDIES = "If they are right, try a transform, family='student_t' or auto=True."


def with_outliers_named(fitted: Fitted) -> Fitted:
    """Return the fit with a note that names any outliers, and warn if they are gross.

    Counts and the like are not checked, and neither is a model that has not yet been evaluated.
    """
    samples, observation, report = fitted.problem.samples, fitted.observation, fitted.report
    is_large = fitted.problem.largest_batch >= thresholds.SEARCH_ON_A_PART_FROM
    if is_large or report.loglik is None or not observation.exact_rows.any():
        return fitted
    rows, zscores, _ = outliers = find_outliers(fitted)
    if not len(rows):
        return fitted
    sizes = some(float(f"{zscore:.3g}") for zscore in zscores)
    advice = f"{_CHECK} {_REMEDIES}" if report.candidates is None else _CHECK
    advice = "They have little weight." if observation.resists_outliers else advice
    text = (
        f"The other rows contradict {counted(len(rows), 'row')}: {samples.sites.name_rows(rows)} "
        f"(z-score {sizes}); see .outliers(). {advice}"
    )
    if (
        abs(zscores[0]) > _GROSS_ZSCORE
        and are_harmful(outliers, fitted)
        and not observation.resists_outliers
    ):
        warn(text, DataWarning)
    return replace(fitted, report=replace(report, notes=(*report.notes, text)))
