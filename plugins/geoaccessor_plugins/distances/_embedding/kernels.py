"""Compiled loops over graphs in compressed rows. Import this only when one is to run."""

from typing import Any

import numba
import numpy as np

from geoaccessor_plugins._compiled import compiled
from geoaccessor_plugins._typing import Array

Rows = tuple[Array, ...]  # the fields of `Links`


@compiled
def flood(graph: Rows, seeds: Array, found: Array, limit: float, keys: Array, nodes: Array) -> None:
    """Dijkstra's search, which lowers `found` outwards from the seeds, as far as `limit`.

    `keys` and `nodes` are room for a binary heap, with its root at 1. Written out like this, it is
    much faster than `heapq` both to run and to compile.
    """
    starts, ends, lengths = graph
    size = 0
    for seed in seeds:
        size += 1
        _rise(keys, nodes, size, found[seed], seed)
    while size:
        so_far, node, hole = keys[1], nodes[1], 1
        while 2 * hole < size:
            child = 2 * hole + (keys[2 * hole + 1] < keys[2 * hole])
            keys[hole], nodes[hole], hole = keys[child], nodes[child], child
        if hole < size:
            _rise(keys, nodes, hole, keys[size], nodes[size])
        size -= 1
        if so_far > found[node]:
            continue
        # Unsigned, so that no index is checked for counting from the end.
        for link in range(np.uint64(starts[node]), np.uint64(starts[node + 1])):
            end, total = np.uint32(ends[link]), so_far + lengths[link]
            if total < found[end] and total <= limit:
                found[end] = total
                size += 1
                _rise(keys, nodes, size, total, end)


@numba.njit(inline="always")
def _rise(keys: Array, nodes: Array, hole: int, key: float, node: Any) -> None:
    while hole > 1 and keys[hole >> 1] > key:
        keys[hole], nodes[hole], hole = keys[hole >> 1], nodes[hole >> 1], hole >> 1
    keys[hole], nodes[hole] = key, node


@compiled
def blend(
    links: Rows, near: Rows, reach: Array, charts: Array, xy: Array, shortest: Array, sums: Array
) -> None:
    """Add to `sums` the weighted charts of the landmarks near each site, and last the weights.

    `shortest` is scratch space: one infinity for each landmark.
    """
    starts, nodes, lengths = links
    near_starts, landmarks, onward = near
    met = np.empty(len(reach), np.int64)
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
        for landmark in met[:count]:
            t = shortest[landmark] / reach[landmark]
            shortest[landmark] = np.inf
            weight = (1 + 4 * t) * (1 - t) ** 4  # Wendland's: smooth at 0, and as it fades out
            sums[site, -1] += weight
            for axis in range(charts.shape[2]):
                slope = 0.0
                for given in range(xy.shape[1]):
                    slope += xy[site, given] * charts[landmark, given, axis]
                sums[site, axis] += weight * (slope + charts[landmark, -1, axis])
