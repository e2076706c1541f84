"""The nodes of a cost raster as a domain to embed."""

import numpy as np
import pandas as pd
import scipy

from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.domain import (
    FEWEST_LANDMARKS,
    MOST_LANDMARKS,
    Domain,
    shared_out,
)
from geoaccessor_plugins.distances._embedding.graphs import Links
from geoaccessor_plugins.distances.cost.terrain import Terrain

# Ground that costs this many times the "ordinary" cost gets no landmarks, although paths across it
# still pay in full. The ordinary cost is the 10th percentile of the cells' costs.
CONTRAST = 100.0
# Beside a wall, the landmarks are closer together by the first factor. That extra detail decays
# exponentially with the distance from the wall, over the second number of node spacings.
_DETAIL_AT_A_WALL, _FADING = 3.0, 4.0
# A part with fewer nodes than this is too small to embed.
_FEWEST_NODES = 5


def domain_of(
    terrain: Terrain, graph: Links, parts: Array, spacing: float, ordinary: float
) -> Domain:
    """Return the domain to embed, whose nodes are `spacing` apart, with more detail near walls.

    Positions are multiplied by the `ordinary` cost. A part that is too small to embed keeps its
    positions, and its distances are then costs too.
    """
    is_passable = terrain.costs < np.inf
    owners = terrain.owners[is_passable]
    masses = np.bincount(owners).astype(float)
    # The median of a node's cells is not moved by a thin wall or a road among them.
    by_node = pd.Series(terrain.costs[is_passable]).groupby(owners)
    costs = by_node.quantile(0.5, interpolation="lower").to_numpy()
    is_ground, farthest = costs < CONTRAST * ordinary, np.zeros(parts.max() + 1)
    into_walls = np.nan_to_num(graph.paths(np.flatnonzero(is_ground)), posinf=0.0)
    np.maximum.at(farthest, parts, into_walls + spacing * costs)
    domain = Domain(
        graph=graph,
        positions=terrain.xy * ordinary,
        parts=parts,
        masses=masses * is_ground,
        costs=costs / ordinary,
        detail=np.ones(graph.size),
        counts=np.empty(0),
        spacing=farthest,
        covers_an_area=True,
        surveyed=np.ones(graph.size, bool),
    )
    by_walls = terrain.xy[np.unique(domain.unlinked_neighbours()[0])]
    to_walls = scipy.spatial.KDTree(by_walls).query(terrain.xy)[0]
    detail = 1 + (_DETAIL_AT_A_WALL - 1) * np.exp(-to_walls / (_FADING * spacing))
    shares = np.bincount(parts, domain.masses * detail**2) / domain.masses.sum()
    counts = shared_out(min(FEWEST_LANDMARKS * shares.sum(), MOST_LANDMARKS), shares)
    return domain._replace(
        detail=detail, counts=np.where(np.bincount(parts, is_ground) >= _FEWEST_NODES, counts, 0)
    )
