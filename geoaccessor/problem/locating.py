"""Placing the samples, and the nodes of their averages, in the coordinates that the plugins use."""

from dataclasses import replace

import numpy as np

from geoaccessor.common.errors import DataError
from geoaccessor.common.typing import Array
from geoaccessor.data.directions import straight_coordinates
from geoaccessor.data.samples import Samples
from geoaccessor.data.sites import Sites
from geoaccessor.data.supports.sampled import SampleSupports
from geoaccessor.data.supports.supports import Supports
from geoaccessor.plugin.structure import Structure
from geoaccessor.solvers.points import NodeSpacing, Points

# The typical spacing of the nodes is the median over this many pairs of neighbours.
_SPACING_PAIRS = 101


def locate(structure: Structure, samples: Samples) -> Points:
    """Return the samples as points. A sample that is an average is a weighted sum of nodes."""
    points = Points.locate(structure, samples.sites).require_placed(samples.sites)
    if (supports := samples.supports) is None:
        return points
    field = supports.of_field
    nodes = Points.locate(structure, field.nodes)
    points = points.over(field.at(nodes).only(nodes.placed), in_sample=supports.dimensions > 0)
    return replace(points, spacing=_spacing(supports, nodes))


def placed_supports(structure: Structure, samples: Samples) -> SampleSupports | None:
    """Return the samples' supports without the nodes that lie outside the distance's domain."""
    if (supports := samples.supports) is None:
        return None
    field = supports.of_field.only(Points.locate(structure, supports.of_field.nodes).placed)
    if not field.counts.all():
        raise DataError(
            f"Rows {samples.sites.name_rows(field.counts == 0)} lie outside the distance's domain, "
            "or have all their weight there. Drop or correct them."
        )
    return supports if field is supports.of_field else replace(supports, of_field=field)


def node_steps(supports: SampleSupports) -> Array:
    """Return the typical spacing of each row's nodes.

    It is 0 for a row that has only one node, or whose support consists of separate points.
    """
    field = supports.of_field
    probes = field.edges[:-1] + np.outer([0.2, 0.5, 0.8], field.counts).astype(int)
    steps = np.median([_nearest_others(field, nodes)[1] for nodes in probes], axis=0)
    return np.where((supports.dimensions > 0) & (field.counts > 1), steps, 0.0)


def _spacing(supports: SampleSupports, nodes: Points) -> NodeSpacing | None:
    """Pick pairs of neighbouring nodes that show the typical spacing of all the nodes.

    Each row supplies pairs in proportion to the area that it covers. Return None if no row has a
    spacing.
    """
    field = supports.of_field
    covered = np.cumsum((np.square(node_steps(supports)))[field.owner])
    if not covered[-1]:
        return None
    a = np.searchsorted(covered, covered[-1] * (np.arange(_SPACING_PAIRS) + 0.5) / _SPACING_PAIRS)
    rows = field.owner[a]
    positions, chosen = field.at(np.arange(len(nodes)))[rows], field[rows]
    b = positions.nodes[_nearest_others(chosen, chosen.edges[:-1] + a - field.edges[rows])[0]]
    return NodeSpacing(nodes[a], nodes[b], int(np.median(supports.dimensions[rows])))


def _nearest_others(field: Supports[Sites], nodes: Array) -> tuple[Array, Array]:
    """Given one node of each support, return its nearest neighbour there and their distance."""
    places = straight_coordinates(field.nodes.coordinates, field.nodes.crs)
    gaps = np.linalg.norm(places - places[nodes][field.owner], axis=1)
    gaps[gaps == 0] = np.inf
    nearest = field.least(gaps)
    return nearest, np.nan_to_num(gaps[nearest], posinf=0.0)
