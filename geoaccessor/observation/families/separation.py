"""Detecting separation: values for which the trend under a family has no finite estimate."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import scipy

from geoaccessor.common.errors import DataError, DataWarning, counted, some, warn
from geoaccessor.common.typing import Array
from geoaccessor.data.formulas.design import null_space
from geoaccessor.data.samples import Samples
from geoaccessor.observation.families.measurements import Measurements
from geoaccessor.regression.batch import Batch

# A density that still rises this many `Measurements.unit` from the first guess is taken to rise for
# ever.
_FAR = 30.0


class SeparationError(DataError):
    """The trend alone predicts some rows perfectly, so one of its coefficients is infinite."""


def estimable_rows(
    samples: Samples,
    measurements: Measurements,
    batches: Sequence[Batch],
    measured: Sequence[Measurements],
    categories: Mapping[Hashable, Array],
) -> Array:
    """Mark the rows whose trend has a finite estimate, and warn of the others.

    A whole replicate is left out, or a whole level of one of the trend's `categories` if at least
    two levels remain. Raise an error if that is not enough, as when all values are zero or
    censored, or there is complete separation. `measurements` covers all the samples, and `measured`
    has those of each batch. `batches` is empty if even the first guess of the latent values is not
    finite.
    """
    separated = {
        batch: rows
        for batch, batch_measured in zip(batches, measured, strict=True)
        if len(rows := _separated(batch, batch_measured))
    }
    rows = np.sort(np.concatenate([*separated.values(), np.empty(0, dtype=int)]))
    for name, labels in categories.items():
        if len(other_levels := pd.unique(np.delete(labels, rows))) < 2:
            continue
        if not (kept := pd.Series(labels).isin(other_levels).to_numpy()).all():
            warn(
                f"The {counted((~kept).sum(), 'row')} with {some(pd.unique(labels[~kept]))} as "
                f"{name!r} are left out, and the map is NaN for that category: its coefficient has "
                "no finite estimate, as when all its values are 0.",
                DataWarning,
            )
            return kept
    if len(separated) == len(batches):
        rows = rows if batches else np.arange(len(samples))
        has_slopes = any(len(batch.terms.idle) > 1 for batch in batches)
        raise _error(samples, measurements, rows, has_slopes)
    if not separated:
        return np.ones(len(samples), dtype=bool)
    assert samples.replicates is not None and samples.replicate_labels is not None
    codes = [batch.replicates[0] for batch in separated]
    warn(
        f"The replicates {some(samples.replicate_labels[codes])} of {samples.selection.by!r} are "
        "left out, and map as NaN: their trend has no finite estimate, as when all values are 0.",
        DataWarning,
    )
    return ~np.isin(samples.replicates, codes)


def _error(samples: Samples, measured: Measurements, rows: Array, has_slopes: bool) -> DataError:
    """Return the error that says why the trend has no finite estimate at the separated `rows`."""
    name = samples.names[0]
    where = f"{counted(len(rows), 'row')} ({samples.sites.name_rows(rows)})"
    if measured.limits is not None and not measured.is_exact.any():
        return DataError(
            f"Every value of {name!r} is censored, so its level is unknown. Add measured values."
        )
    if not samples.values.any():
        return DataError(
            f"All values of {name!r} are zero, so there is no rate to map. Check the column."
        )
    if not has_slopes:
        return DataError(
            f"{name!r} is at its limit in all {where}, so there is nothing to map. Check it."
        )
    return SeparationError(
        f"There is complete separation: the trend alone predicts {name!r} perfectly at {where}, so "
        "a coefficient would be infinite. Drop the term, or merge the category with another."
    )


def _separated(batch: Batch, measured: Measurements) -> Array:
    """Return the rows whose likelihood keeps rising as the coefficients go to infinity.

    A linear programme seeks a direction of the coefficients that moves some rows towards the
    infinity that they favour, moves none away from it, and leaves all other rows unchanged.
    """
    signs = _favoured_infinities(batch.values[:, 0], measured)
    if not (signs.any() and batch.design.shape[1]):
        return np.empty(0, dtype=int)
    finite_design = batch.design[signs == 0]
    directions = null_space(finite_design) if len(finite_design) else np.eye(batch.design.shape[1])
    if not directions.shape[1]:
        return np.empty(0, dtype=int)
    gains = signs[:, None] * np.linalg.qr(batch.design @ directions)[0] * np.sqrt(len(signs))
    distinct = np.unique(gains[signs != 0].round(12), axis=0)
    best = scipy.optimize.linprog(
        -distinct.sum(axis=0), -distinct, np.zeros(len(distinct)), bounds=(-1, 1)
    )
    return batch.rows[gains @ best.x > 1e-5, 0] if best.success else np.empty(0, dtype=int)


def _favoured_infinities(start: Array, measured: Measurements) -> Array:
    """Return 1 or -1 for a row that is likeliest at a latent value of +∞ or -∞, or else 0."""
    if measured.limits is not None:
        return 1 * np.isinf(measured.limits[1]) - np.isinf(measured.limits[0])
    steps = _FAR * measured.unit * np.arange(-2, 3)[:, None]
    lowest, low, middle, high, highest = measured.log_density(start + steps)
    return 1 * ((highest >= high) & (high > middle)) - ((lowest >= low) & (low > middle))
