"""The distance from any target to the nearest sample."""

import numpy as np
import scipy

from geoaccessor.common.threads import slices, threaded
from geoaccessor.common.typing import Array
from geoaccessor.plugin.component import Path
from geoaccessor.plugin.hooks import hooks
from geoaccessor.solvers.kernel import BLOCK, Kernel
from geoaccessor.solvers.points import Points

# Up to this many sites, a target's distance to every one of them is computed.
_ALL_TRIED_UP_TO = 1_200
# With more sites, it is computed only to this many that are nearest in the search coordinates.
_CANDIDATES_PER_TARGET = 8


class NearestSample:
    """A function that gives each target's distance to the nearest of some points.

    It uses the model's spatial distance, before that is raised to any `power`.
    """

    def __init__(self, points: Points, kernel: Kernel) -> None:
        self._path: Path = kernel.structure.spatial_path
        self._distance = kernel.structure.distances[self._path]
        places = points.places[self._path]
        self._sites = points[np.unique(places, axis=0, return_index=True)[1]]
        self._locate, self._search = hooks(self._distance).search_coordinates, None
        if len(self._sites) > _ALL_TRIED_UP_TO:
            self._search = scipy.spatial.KDTree(self._locate(self._sites.places[self._path]))

    def __call__(self, targets: Points) -> Array:
        sample_places, target_places = self._sites.places[self._path], targets.places[self._path]
        result = np.empty(len(targets))

        def fill(rows: slice) -> None:
            if self._search is None:
                lengths = hooks(self._distance).pairwise(target_places[rows], sample_places)
            else:
                candidates = self._search.query(
                    self._locate(target_places[rows]), _CANDIDATES_PER_TARGET
                )[1]
                lengths = self._distance.between(
                    target_places[rows, None], sample_places[candidates]
                )
            result[rows] = lengths.min(axis=1)

        per_target = len(sample_places) if self._search is None else _CANDIDATES_PER_TARGET
        threaded(fill, slices(len(targets), 4 * BLOCK // per_target))
        return result
