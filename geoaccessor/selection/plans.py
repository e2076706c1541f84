"""The cross-validations by which `auto=True` judges its candidates.

Nearly any model predicts well next to a sample. Models differ in gaps, where one that is too smooth
overshoots, so every candidate is judged in gaps too.
"""

from contextlib import suppress

import numpy as np
import pandas as pd
import scipy

from geoaccessor.common import thresholds
from geoaccessor.common.errors import GeostatError
from geoaccessor.common.typing import Array
from geoaccessor.data.directions import offsets
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.solvers.points import Points
from geoaccessor.targets.layout import Places
from geoaccessor.validation.folds import Fold, InFolds, OneByOne, Plan
from geoaccessor.validation.nndm import (
    among_the_samples,
    by_metric,
    holes_like,
    plan_like,
    read_targets,
)

# The number of folds of holes, and the number of random targets. Each fold costs one kriging from
# all the rows. The holes are sized to match the distances from those targets to the samples.
_FOLDS, _TARGETS = 2, 20_000
# To test predictions across wide gaps, the data are cut into this many blocks along each side. On
# large data, at most this many of the hidden rows are tested.
_BLOCKS_ACROSS, _MOST_TESTED = 3, 1_000


def plans_for(fitted: Fitted, targets: Places) -> dict[str, Plan]:
    """Return the plans of cross-validation, each under a label such as `"in gaps"`.

    Small data get leave-one-out. Large data instead get holes that are as wide as the gaps among
    the samples. Both also get wide blocks. If the `targets` of the map are known, one plan that
    matches their distances to the samples replaces the holes and the blocks.
    """
    is_small = fitted.problem.largest_batch <= thresholds.EXACT_FIT_UP_TO
    plans: dict[str, Plan] = {"leave-one-out": OneByOne()} if is_small else {}
    if targets is not None:
        with suppress(GeostatError):  # The map itself will explain what is wrong with the targets.
            points = read_targets(fitted, targets)
            rng = np.random.default_rng(0)
            like = plan_like(fitted, points, rng) if is_small else _holes(fitted, points)
            return plans | {"in gaps like the targets'": like}
    if not is_small:
        points, _ = among_the_samples(fitted, _TARGETS)
        # The samples may enclose almost no area that can be mapped.
        has_area = len(points) >= _TARGETS / 200
        plans = {"in gaps": _holes(fitted, points)} if has_area else {"leave-one-out": OneByOne()}
    blocks = _blocks(fitted)
    if len(np.unique(blocks)) > 2:
        plans["in blocks"] = InFolds.by_label(blocks) if is_small else _alternate(blocks)
    return plans


def _holes(fitted: Fitted, targets: Points) -> InFolds:
    """Return folds of holes that resemble the gaps in which the targets lie."""
    places, target_places = (by_metric(fitted, each) for each in (fitted.problem.points, targets))
    # All models predict well next to a sample, so only the targets in gaps are imitated: those at
    # least the typical spacing from a sample, or the farthest fifth if that is more.
    tree = scipy.spatial.KDTree(places)
    gaps, spacing = tree.query(target_places)[0], np.median(tree.query(places[::50], [2])[0])
    target_places = target_places[gaps >= min(spacing, np.quantile(gaps, 0.8))]
    return holes_like(places, target_places, np.random.default_rng(0), _FOLDS)


def _blocks(fitted: Fitted) -> Array:
    """Return the number of each row's block. Each strip of blocks has the same number of rows."""
    sites = fitted.problem.samples.sites
    steps = offsets(sites.coordinates[fitted.problem.order[0]], sites.coordinates, sites.crs)
    east, north = (
        _BLOCKS_ACROSS * (pd.Series(step).rank() - 0.5) // len(sites) for step in steps[:2]
    )
    return (_BLOCKS_ACROSS * east + north).to_numpy(int)


def _alternate(blocks: Array) -> InFolds:
    """Return one fold that hides the blocks along a diagonal, and tests a few of their rows."""
    hidden = np.flatnonzero(np.isin(blocks, np.unique(blocks)[:: _BLOCKS_ACROSS + 1]))
    tested = np.random.default_rng(0).permutation(hidden)[:_MOST_TESTED]
    return InFolds([Fold(np.sort(tested), hidden)])
