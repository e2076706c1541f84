"""Scores of predictions against what was observed."""

import numpy as np
import pandas as pd

from geoaccessor.common.errors import DataError
from geoaccessor.data.columns import find_column, to_numbers
from geoaccessor.estimation.report import Z95
from geoaccessor.observation.predictive import Predictive


def scores(table: pd.DataFrame) -> pd.Series:
    """Score predictions for their accuracy, and for the calibration of their variances.

    Parameters
    ----------
    table
        The result of `Model.cross_validate`, or any table with the columns `observed`,
        `prediction` and `variance`. The predictions are taken to be Gaussian, unless the table has
        its own columns `zscore` and `crps`. Incomplete rows are left out.

    Returns
    -------
    Series
        The root mean squared error `rmse`, the mean absolute error `mae` and the mean continuous
        ranked probability score `crps`, for all of which lower is better; the `coverage` of the 95%
        intervals, which should be near 0.95; and the `mean_squared_zscore`, which should be near 1.
        Under any family but one of heavy-tailed errors, `log_score` replaces `crps`, and presence
        data also get the `brier` score. A cokriging table gives `<value>_rmse` and so on for each
        variable. A table from `Classifier.cross_validate` gives `accuracy`, `brier` and
        `log_score`.

    Examples
    --------
    >>> import pandas as pd
    >>> import geoaccessor as ga
    >>> table = pd.DataFrame({"observed": [1, 4], "prediction": [2, 3], "variance": [1, 1]})
    >>> ga.scores(table).round(2).to_dict()
    {'rmse': 1.0, 'mae': 1.0, 'crps': 0.6, 'coverage': 1.0, 'mean_squared_zscore': 1.0}
    """
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            f"scores takes a table, as cross_validate gives, not a {type(table).__name__}."
        )
    if {"observed", "most_likely", "log_score"} <= set(table.columns):
        return _of_categories(table.dropna(subset="log_score"))
    if {"log_score", "observed", "prediction", "zscore"} <= set(table.columns):
        return _of_family(table)
    prefixes = [
        str(n).removesuffix("observed") for n in table.columns if str(n).endswith("_observed")
    ]
    if "observed" in table.columns or not prefixes:
        prefixes = [""]
    return pd.concat([_scores(table, prefix).add_prefix(prefix) for prefix in prefixes])


def _of_categories(table: pd.DataFrame) -> pd.Series:
    """Return the scores of a classifier's table. Brier's score is summed over the categories."""
    squares = np.square(table.filter(regex="^probability_")).sum(axis=1)
    return pd.Series(
        {
            "accuracy": (table["observed"] == table["most_likely"]).mean(),
            "brier": (squares - 2 * np.exp(-table["log_score"]) + 1).mean(),
            "log_score": table["log_score"].mean(),
        }
    )


def _of_family(table: pd.DataFrame) -> pd.Series:
    """Return the scores of a table from a model with a family.

    Censored rows have no observed value, so they count only in the log score and the calibration.
    """
    table = table[table["log_score"].notna()]
    errors, zscores = (table["observed"] - table["prediction"]).dropna(), table["zscore"].dropna()
    by_name = {"rmse": np.sqrt(np.square(errors).mean()), "mae": errors.abs().mean()}
    if table["observed"].isin([0, 1]).all() and table["prediction"].between(0, 1).all():
        by_name["brier"] = np.square(errors).mean()
    by_name["log_score"] = table["log_score"].mean()
    if len(zscores):
        by_name |= _calibration(zscores)
    return pd.Series(by_name)


def _calibration(zscores: pd.Series) -> dict[str, float]:
    """Return the coverage of the 95% intervals, and the mean squared z-score.

    A wrong prediction with zero variance has an infinite z-score, as when the only wet gauge of a
    dry day is left out. It counts against the coverage, but is left out of the mean square.
    """
    return {
        "coverage": (zscores.abs() <= Z95).mean(),
        "mean_squared_zscore": np.square(zscores[np.isfinite(zscores)]).mean(),
    }


def _scores(table: pd.DataFrame, prefix: str) -> pd.Series:
    """Return the scores of the variable whose columns start with `prefix`."""
    names = ["observed", "prediction", "variance"]
    names += [name for name in ("zscore", "crps") if prefix + name in table.columns]
    rows = pd.DataFrame(
        {n: to_numbers(find_column(table, prefix + n, "the table"), n) for n in names[:3]}
    )
    rows = rows.assign(**{n: table[prefix + n].to_numpy(float) for n in names[3:]})
    rows = rows.dropna(subset=names[:3])
    if rows.empty or (rows["variance"] < 0).any():
        raise DataError(
            "scores needs complete rows: at least one with an observed value, a prediction and a "
            "variance, and no variance that is negative."
        )
    observed, errors = rows["observed"].to_numpy(), rows["observed"] - rows["prediction"]
    gaussian = Predictive(rows["prediction"].to_numpy()[None], rows["variance"].to_numpy()[None])
    zscores = rows.get("zscore", pd.Series(gaussian.zscore(observed)))
    crps = gaussian.crps(observed)
    return pd.Series(
        {
            "rmse": np.sqrt(np.square(errors).mean()),
            "mae": errors.abs().mean(),
            "crps": rows.get("crps", crps).mean(),
            **_calibration(zscores),
        }
    )
