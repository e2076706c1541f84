"""Splitting cells into strata in which the covariates are nearly constant.

The points of a pattern are then counted by stratum. That uses the covariates at the points
themselves, however much finer than the cells their rasters are.
"""

import numpy as np
import pandas as pd

from geoaccessor.common.typing import Array

# A stratum is split in two if a covariate's standard deviation within it is above this share of the
# covariate's standard deviation over the whole window.
_LARGEST_SPREAD = 0.1
# The splitting is repeated at most this many times.
_MOST_HALVINGS = 4


def strata(values: pd.DataFrame, cell: Array, areas: Array) -> tuple[pd.DataFrame, Array]:
    """Return the strata's mean covariates, indexed by their cell, and the stratum of each place.

    Each place has a row of `values`, the number of its `cell`, and the area that it represents. The
    area is 0 for a point of the pattern. Different categories go into different strata. A stratum
    needs an area, so a point whose category has no area in its cell joins another stratum there.
    """
    numbers, categories = values.select_dtypes("number"), values.select_dtypes(exclude="number")
    codes = [pd.factorize(categories[name])[0] for name in categories]
    stratum = np.unique(np.column_stack([cell, *codes]), axis=0, return_inverse=True)[1].ravel()
    has_area = np.bincount(stratum, areas)[stratum] > 0
    any_of_cell = np.zeros(cell.max() + 1, dtype=int)
    any_of_cell[cell[has_area]] = stratum[has_area]
    stratum = _renumbered(np.where(has_area, stratum, any_of_cell[cell]))

    table = numbers.to_numpy(float)
    whole = np.zeros(len(table), dtype=int)
    scales = _means(np.square(table - _means(table, whole, areas)), whole, areas).clip(1e-300)
    for _ in range(_MOST_HALVINGS if table.shape[1] else 0):
        offsets = table - _means(table, stratum, areas)[stratum]
        variances = _means(np.square(offsets), stratum, areas) / scales
        is_above = offsets[np.arange(len(table)), variances.argmax(axis=1)[stratum]] > 0
        is_split = variances.max(axis=1) > _LARGEST_SPREAD**2
        stratum = _renumbered(2 * stratum + (is_above & is_split[stratum]))

    member = np.zeros(stratum.max() + 1, dtype=int)
    member[stratum[areas > 0]] = np.flatnonzero(areas > 0)
    result = values.iloc[member].set_axis(cell[member])
    # Means are taken of the differences from one member, so that equal values stay exactly equal.
    result[numbers.columns] = table[member] + _means(table - table[member][stratum], stratum, areas)
    return result, stratum


def _means(table: Array, stratum: Array, areas: Array) -> Array:
    """Return each stratum's mean of each column, weighted by area."""
    totals = np.bincount(stratum, areas)
    sums = [np.bincount(stratum, areas * column) for column in table.T]
    return np.reshape(sums, (-1, len(totals))).T / totals[:, None]


def _renumbered(stratum: Array) -> Array:
    return np.unique(stratum, return_inverse=True)[1]
