"""Compiled loops over graphs in compressed rows. Import this module only when one is to run."""

from typing import Any

import numba
import numpy as np

from geoaccessor_plugins._compiled import compiled
from geoaccessor_plugins._typing import Array

Rows = tuple[Array, ...]  # The fields of a `Links`, as a plain tuple.


@compiled
def dijkstra(
    graph: Rows, seeds: Array, shortest: Array, limit: float, keys: Array, nodes: Array
) -> None:
    """Run Dijkstra's search from the seeds, up to the path length `limit`.

    `shortest` holds the starting length at each seed, and an upper bound or infinity at the other
    nodes. It is lowered in place. `keys` and `nodes` are scratch space for a binary heap whose root
    is at index 1. This explicit heap is much faster than `heapq`, both to run and to compile.
    """
    starts, ends, lengths = graph
    size = 0
    for seed in seeds:
        size += 1
        _sift_up(keys, nodes, size, shortest[seed], seed)
    while size:
        so_far, node, hole = keys[1], nodes[1], 1
        while 2 * hole < size:
            child = 2 * hole + (keys[2 * hole + 1] < keys[2 * hole])
            keys[hole], nodes[hole], hole = keys[child], nodes[child], child
        if hole < size:
            _sift_up(keys, nodes, hole, keys[size], nodes[size])
        size -= 1
        if so_far > shortest[node]:
            continue
        # Unsigned indices spare numba the check for negative ones, which count from the end.
        for link in range(np.uint64(starts[node]), np.uint64(starts[node + 1])):
            end, total = np.uint32(ends[link]), so_far + lengths[link]
            if total < shortest[end] and total <= limit:
                shortest[end] = total
                size += 1
                _sift_up(keys, nodes, size, total, end)


@numba.njit(inline="always")
def _sift_up(keys: Array, nodes: Array, hole: int, key: float, node: Any) -> None:
    """Insert an entry into the heap at the index `hole`, moving it up past larger keys."""
    while hole > 1 and keys[hole >> 1] > key:
        keys[hole], nodes[hole], hole = keys[hole >> 1], nodes[hole >> 1], hole >> 1
    keys[hole], nodes[hole] = key, node


@compiled
def blend(
    links: Rows, near: Rows, reach: Array, by_rank: Array, charts: Array, xy: Array, sums: Array
) -> None:
    """Accumulate the weighted positions that the nearby landmarks' charts give each site.

    The first columns of `sums` receive the weighted sum of the positions, and the last two the
    total weight and the site's radius. `by_rank` holds the atlas's `rank_weights`.
    """
    starts, nodes, lengths = links
    near_starts, landmarks, onward = near
    met, shortest = np.empty(len(reach), np.int64), np.empty(len(reach))
    nearest = np.empty(len(by_rank))
    for landmark in range(len(reach)):
        shortest[landmark] = np.inf
    for site in range(len(xy)):
        count = 0
        for link in range(starts[site], starts[site + 1]):
            for entry in range(near_starts[nodes[link]], near_starts[nodes[link] + 1]):
                landmark, total = landmarks[entry], lengths[link] + onward[entry]
                if total < reach[landmark] and total < shortest[landmark]:
                    if shortest[landmark] == np.inf:
                        met[count] = landmark
                        count += 1
                    shortest[landmark] = total
        radius = reach[met[0]] if count else 0.0
        if len(by_rank):
            _sort_the_nearest(shortest, met[:count], radius, nearest)
            radius = 0.0
            for rank in range(len(by_rank)):
                radius += by_rank[rank] * nearest[rank]
        sums[site, -1] = radius
        for landmark in met[:count]:
            t = min(shortest[landmark] / radius, 1.0)
            shortest[landmark] = np.inf
            # Wendland's function is smooth both at 0 and where it falls to zero.
            weight = (1 + 4 * t) * (1 - t) ** 4
            sums[site, -2] += weight
            for axis in range(charts.shape[2]):
                slope = 0.0
                for plane_axis in range(xy.shape[1]):
                    slope += xy[site, plane_axis] * charts[landmark, plane_axis, axis]
                sums[site, axis] += weight * (slope + charts[landmark, -1, axis])


@numba.njit(inline="always")
def _sort_the_nearest(lengths: Array, met: Array, reach: float, nearest: Array) -> None:
    """Fill `nearest` with the smallest of `lengths[met]`, in order, and the rest with `reach`."""
    for slot in range(len(nearest)):
        nearest[slot] = reach
    for landmark in met:
        slot = len(nearest) - 1
        if lengths[landmark] < nearest[slot]:
            while slot and nearest[slot - 1] > lengths[landmark]:
                nearest[slot] = nearest[slot - 1]
                slot -= 1
            nearest[slot] = lengths[landmark]
