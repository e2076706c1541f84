"""The note in a model's summary that names its outliers."""

from dataclasses import replace

from geoaccessor.common import thresholds
from geoaccessor.common.errors import DataWarning, counted, some, warn
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.validation.outliers import are_harmful, find_outliers

# Outliers always get a note in the summary. They also cause a warning if they harm the map and one
# has a z-score above this. The true extremes of skewed data seldom do, but a misplaced decimal
# point usually does.
_GROSS_ZSCORE = 12.0
_CHECK = "Nothing was dropped. Check those values for typing errors."
_REMEDIES = "If they are right, try a transform, family='student_t' or auto=True."


def with_outliers_named(fitted: Fitted) -> Fitted:
    """Return the fit with a note that names any outliers, and warn if they are gross.

    The check is skipped for very large data, for values such as counts that do not measure the
    field itself, and for a model whose likelihood has not been computed.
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
