"""A compiled loop over a sparse factor. Import this only when it is to run."""

import numpy as np

from geoaccessor_plugins._compiled import compiled
from geoaccessor_plugins._typing import Array


@compiled
def selected_inverse(
    starts: Array, rows: Array, factor: Array, pivots: Array
) -> tuple[Array, Array]:
    """The inverse of `L diag(pivots) L'`: its diagonal, and its entries wherever `L` has one.

    This is Takahashi's recurrence. `L` has ones on its diagonal; the rest of it is given in
    compressed columns.
    """
    diagonal, below = 1 / pivots, np.zeros(len(factor))
    slots = np.full(len(pivots), -1)  # where each row is in the current column
    for column in range(len(pivots) - 1, -1, -1):
        for own in range(starts[column], starts[column + 1]):
            slots[rows[own]] = own
        for own in range(starts[column], starts[column + 1]):
            later = rows[own]
            below[own] -= diagonal[later] * factor[own]
            for entry in range(starts[later], starts[later + 1]):
                other = slots[rows[entry]]
                if other >= 0:
                    below[own] -= below[entry] * factor[other]
                    below[other] -= below[entry] * factor[own]
        for own in range(starts[column], starts[column + 1]):
            slots[rows[own]] = -1
            diagonal[column] -= factor[own] * below[own]
    return diagonal, below
