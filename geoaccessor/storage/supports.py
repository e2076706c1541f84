"""Saving and loading the supports of samples that are averages.

Format 3 saves nodes and weights. Format 2 saves the centres of 100 parts of each area instead.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from geoaccessor.common.soundness import are_numbers, require_sound
from geoaccessor.common.typing import Array
from geoaccessor.data.sites import Sites
from geoaccessor.data.supports.sampled import SampleSupports, with_columns
from geoaccessor.data.supports.supports import Supports

# Format 2 cut each area into this many strips of as many parts, and saved the parts' centres.
_SIDE = 10


def saved_supports(supports: SampleSupports) -> dict[str, Any]:
    """Return the supports as the plain values that a model file holds."""

    def plain(nodes: Supports[Sites] | None) -> tuple[Sites, Array, Array] | None:
        if nodes is None:
            return None
        return replace(nodes.nodes, labels=None), nodes.weights, nodes.counts

    arrays = {name: getattr(supports, name) for name in ("outlines", "dimensions", "offsets")}
    return arrays | {"of_field": plain(supports.of_field), "of_trend": plain(supports.of_trend)}


def loaded_supports(fields: dict[str, Any]) -> SampleSupports | None:
    """Take the supports of either format out of the samples' saved fields, and check them."""
    sites, saved, parts = fields["sites"], fields.pop("supports", None), fields.pop("parts", None)
    if saved is None:
        return None if parts is None else _from_parts(parts, sites)
    rows = len(sites)
    for name, shape in {"outlines": (rows, 9), "offsets": (rows,)}.items():
        require_sound(are_numbers(saved[name], shape), "the supports")
    dimensions = saved["dimensions"]
    require_sound(
        dimensions.shape == (rows,) and np.isin(dimensions, (0, 1, 2)).all(), "the supports"
    )
    return SampleSupports(
        of_field=_checked(sites, *saved["of_field"]),
        of_trend=None if saved["of_trend"] is None else _checked(sites, *saved["of_trend"]),
        outlines=saved["outlines"],
        dimensions=dimensions,
        offsets=saved["offsets"],
    )


def _checked(sites: Sites, nodes: Sites, weights: Array, counts: Array) -> Supports[Sites]:
    """Return supports for the rows `sites`, or raise an error unless they are sound averages."""
    is_sound = counts.dtype.kind == "i" and counts.shape == (len(sites),) and counts.min() > 0
    size = int(counts.sum())
    is_sound = is_sound and are_numbers(weights, (size,)) and weights.min() >= 0
    require_sound(is_sound and are_numbers(nodes.coordinates, (size, 2)), "the supports")
    shapes = {name: column.shape for name, column in nodes.columns.items()}
    require_sound(shapes == dict.fromkeys(sites.columns, (size,)), "the supports")
    supports = Supports(nodes, weights, counts)
    require_sound(np.allclose(supports.total_weights, 1), "the supports")
    of_rows = sites[supports.owner]
    return supports.at(replace(of_rows, coordinates=nodes.coordinates, columns=nodes.columns))


def _from_parts(parts: Sites, sites: Sites) -> SampleSupports:
    """Return the supports of a model of format 2.

    The trend is averaged over the saved parts. The field is averaged over 25 nodes that have the
    area's centre and second moments. The same nodes serve all pairs of areas, so that the
    covariance matrix is always valid.
    """
    rows, size = len(sites), _SIDE**2
    of_trend = _checked(sites, parts, np.full(rows * size, 1 / size), np.full(rows, size))
    within = parts.coordinates.reshape(rows, size, 2)
    steps = within - (centres := within.mean(axis=1, keepdims=True))
    fine = steps.reshape(rows, _SIDE // 2, 2, _SIDE // 2, 2, 2).mean((2, 4)).reshape(rows, -1, 2)
    wanted = _covariance_root(steps) / np.sqrt(1 - _SIDE**-2)
    fine = fine @ np.linalg.pinv(_covariance_root(fine), 1e-6, hermitian=True) @ wanted
    nodes = Supports.of_equal_weights((centres + fine).reshape(-1, 2), np.full(rows, size // 4))
    is_area = np.ptp(within, axis=1).any(axis=1)
    field = with_columns(nodes, sites, {})
    field = field.only(is_area[field.owner] | (np.arange(len(field.weights)) % (size // 4) == 0))
    # The outermost parts' centres lie half a part inside their area. Its other moments are unknown.
    outline = centres + steps * _SIDE / (_SIDE - 1)
    return SampleSupports(
        of_field=field,
        of_trend=of_trend,
        outlines=np.hstack([outline.min(axis=1), outline.max(axis=1), np.zeros((rows, 5))]),
        dimensions=2 * is_area,
        offsets=np.zeros(rows),
    )


def _covariance_root(steps: Array) -> Array:
    """Return the symmetric square root of the covariance matrix of each set of centred points."""
    values, vectors = np.linalg.eigh(steps.swapaxes(1, 2) @ steps / steps.shape[1])
    return vectors * np.sqrt(values.clip(0))[:, None] @ vectors.swapaxes(1, 2)
