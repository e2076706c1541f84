"""A warning for when z is treated like x and y in layered data, such as soil or water."""

from dataclasses import replace

import numpy as np

from geoaccessor.common.errors import FitWarning, GeostatError, held_back, warn
from geoaccessor.common.progress import bars
from geoaccessor.estimation.fit import fit
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.plugin.registry import as_distance
from geoaccessor.problem.options import FitOptions
from geoaccessor.selection.candidates import CLEAR_AIC_GAIN, vertical_anisotropy

# The number of rows in the test. More would detect weaker layering, and two fits to this many take
# about a second.
_ROWS = 300


def warn_if_layered(fitted: Fitted, options: FitOptions) -> None:
    """Warn if an isotropic 3-D model fits clearly worse than one with vertical anisotropy.

    The two are compared by their AIC on a small random subset of the rows.
    """
    specified, problem = fitted.specified, fitted.problem
    has_free_range = any(slot.declared.unit == "distance" for slot in specified.free.values())
    is_isotropic = list(specified.distances.values()) == [as_distance("euclidean")]
    if not (options.use_z and is_isotropic and has_free_range):
        return
    # The subset is drawn from the first few replicates, so that its rows still have neighbours.
    pool = problem.order[: max(problem.largest_batch, _ROWS)]
    subset = problem.samples[np.sort(np.random.default_rng(0).permutation(pool)[:_ROWS])]
    options = replace(options, neighbors=None)
    try:
        with held_back(), bars(False):
            isotropic = (
                fitted if len(subset) == len(problem.samples) else fit(subset, specified, options)
            )
            layered = fit(subset, replace(specified, distance=vertical_anisotropy()), options)
    except GeostatError:  # The subset may be too small to fit the model.
        return
    if layered.aic < isotropic.aic - CLEAR_AIC_GAIN:
        ratio = layered.structure.parameters["vertical_ratio"].value
        warn(
            f"z is taken to be like x and y, but the vertical range seems {ratio:.2g} times the "
            "horizontal one, and the map will be poor. Pass distance='anisotropic' or auto=True.",
            FitWarning,
        )
