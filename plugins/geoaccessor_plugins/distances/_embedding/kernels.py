"""Compiled loops over graphs in compressed rows. Import this only when one is to run."""

import heapq

import numba
import numpy as np

from geoaccessor_plugins._typing import Array

Rows = tuple[Array, ...]  # the fields of `Links`


@numba.njit(cache=True, nogil=True)
def flood(graph: Rows, seeds: Array, found: Array, limit: float) -> None:
    """Dijkstra's search, which lowers `found` outwards from the seeds, as far as `limit`."""
    starts, ends, lengths = graph
    heap = [(found[seed], np.int64(seed)) for seed in seeds]
    heapq.heapify(heap)
    while heap:
        so_far, node = heapq.heappop(heap)
        if so_far > found[node]:
            continue
        for link in range(starts[node], starts[node + 1]):
            end, total = ends[link], so_far + lengths[link]
            if total < found[end] and total <= limit:
                found[end] = total
                heapq.heappush(heap, (total, np.int64(end)))


@numba.njit(cache=True, nogil=True)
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
                slope = xy[site, 0] * charts[landmark, 0, axis]
                slope += xy[site, 1] * charts[landmark, 1, axis]
                sums[site, axis] += weight * (slope + charts[landmark, 2, axis])
