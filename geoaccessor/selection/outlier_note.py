"""The note by which a fit names its outliers."""

from dataclasses import replace

import numpy as np

from geoaccessor.common import thresholds
from geoaccessor.common.errors import DataWarning, counted, some, warn
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.validation.outliers import find_outliers

# Outliers get a warning, and not only a note in the summary, if their squared z-scores add this
# share to those of all the rows. They then inflate the variances by about as much.
_HARMFUL_SHARE = 0.1
_ADVICE = (
    "Nothing was dropped. Check those values for typing errors. If they are right, try a "
    "transform, family='student_t' or auto=True."
)


def with_outliers_named(fitted: Fitted) -> Fitted:
    """Return the fit with a note that names any outliers, and warn if they harm the map.

    Counts and the like are not checked, and neither is a model that has not yet been evaluated.
    """
    samples, observation, report = fitted.problem.samples, fitted.observation, fitted.report
    is_large = fitted.problem.largest_batch >= thresholds.SEARCH_ON_A_PART_FROM
    if is_large or report.loglik is None or not observation.exact_rows.any():
        return fitted
    rows, zscores, _ = find_outliers(fitted)
    if not len(rows):
        return fitted
    sizes = some(float(f"{zscore:.3g}") for zscore in zscores)
    advice = "They have little weight." if observation.resists_outliers else _ADVICE
    text = (
        f"The other rows contradict {counted(len(rows), 'row')}: {samples.sites.name_rows(rows)} "
        f"(z-score {sizes}); see .outliers(). {advice}"
    )
    is_harmful = np.square(zscores).sum() > _HARMFUL_SHARE * len(samples)
    if is_harmful and not observation.resists_outliers:
        warn(text, DataWarning)
    return replace(fitted, report=replace(report, notes=(*report.notes, text)))
