"""Measuring how close embedded distances are to the true ones, on a sample of pairs."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.atlas import Atlas
from geoaccessor_plugins.distances._embedding.domain import DETOUR, Domain
from geoaccessor_plugins.distances._embedding.graphs import Links

# The number of random source nodes. More measure the error better, but each one needs a search of
# the whole graph.
_SOURCES = 40
# The number of random nodes to which the distance from each source is measured.
_TARGETS = 1000
# The number of sources for the sample of near pairs, whose searches are short.
_NEAR_SOURCES = 300
# The largest number of targets for each of those sources.
_NEAR_TARGETS = 12
# The number of pairs with a detour that are measured. Each needs a search, which may be long.
_DETOURS = 100
# The error at a given distance is judged on at least this many pairs.
_FEWEST_IN_A_BAND = 50
# The quantiles of the true distance that divide the table of errors into rows.
_BANDS = (0.0, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 1.0)

# A function that returns the embedded positions of some nodes, and their radii.
Placing = Callable[[Array], tuple[Array, Array]]


def accuracy_entries(domain: Domain, atlas: Atlas) -> dict[str, Any]:
    """Return the entries of a state that record how accurate an embedding is.

    Each entry is a sample of `Pairs`. `pairs` is drawn from the whole graph, `near_pairs` has short
    distances, and `detours` has places that face each other across an obstacle. The last two are
    present only if some part has landmarks.
    """

    def place(nodes: Array) -> tuple[Array, Array]:
        itself = Links.to_each(nodes[:, None], np.zeros((len(nodes), 1)))
        return atlas.place(domain.positions[nodes], domain.parts[nodes], itself)

    entries = {"pairs": tuple(Pairs.drawn(domain, place))}
    if atlas.reach.any():
        entries["near_pairs"] = tuple(Pairs.near(domain, place))
        entries["detours"] = tuple(Pairs.facing(domain, place))
    return entries


class Pairs(NamedTuple):
    """The true and the embedded distances of some pairs of connected, distinct places."""

    true: Array
    embedded: Array

    @classmethod
    def of(cls, true: Array, embedded: Array) -> Self:
        """Collect the pairs whose true distance is positive and finite."""
        kept = (true > 0) & (true < np.inf) & ~np.isnan(embedded)
        return cls(true[kept], embedded[kept])

    @classmethod
    def drawn(cls, domain: Domain, place: Placing) -> Self:
        """Sample pairs of nodes, with probabilities in proportion to their masses."""
        nodes = _drawn_nodes(domain, _TARGETS)
        sources = ga.progress(nodes[:_SOURCES], "Checking the embedding")
        true = np.array([domain.graph.paths(source)[nodes] for source in sources])
        points = place(nodes)[0]
        return cls.of(true, np.linalg.norm(points[:_SOURCES, None] - points, axis=2))

    @classmethod
    def near(cls, domain: Domain, place: Placing) -> Self:
        """Sample pairs whose path is within three times the radius of the first node.

        Pairs that are drawn at random are seldom so close. The second node need not have a mass, so
        it may be any vertex of a shore.
        """
        sources, pairs, true = _drawn_nodes(domain, _NEAR_SOURCES), [], []
        radii = place(sources)[1]
        for source, radius in zip(sources, np.where(radii, radii, radii.max()), strict=True):
            lengths = domain.graph.paths(source, limit=3 * radius)
            reached = np.flatnonzero(lengths < np.inf)
            reached = reached[np.argsort(lengths[reached])]
            ranks = np.geomspace(1, len(reached), _NEAR_TARGETS).astype(int) - 1
            pairs += [(source, target) for target in reached[np.unique(ranks)]]
            true += lengths[reached[np.unique(ranks)]].tolist()
        return cls.between(np.array(pairs), np.array(true), place)

    @classmethod
    def facing(cls, domain: Domain, place: Placing) -> Self:
        """Sample pairs of nodes that are neighbours on the map, but have a detour between them."""
        pairs, straight = domain.unlinked_neighbours()
        keys = np.random.default_rng(0).exponential(1 / domain.masses[pairs].min(axis=1))
        true = {}
        for row in np.argsort(keys)[: 10 * _DETOURS]:
            (source, target), limit = pairs[row], DETOUR * straight[row]
            # Searches are kept short by starting with a low limit, and raising it as needed.
            while (length := domain.graph.paths(source, limit=limit)[target]) == np.inf:
                limit = max(3 * limit, domain.graph.row(source)[1].max())
            if length > DETOUR * straight[row]:
                true[row] = length
            if len(true) == _DETOURS:
                break
        return cls.between(pairs[list(true)], np.array([*true.values()], float), place)

    @classmethod
    def between(cls, nodes: Array, true: Array, place: Placing) -> Self:
        """Collect the pairs of nodes in the rows of `nodes`, whose true distances are known."""
        return cls.of(true, np.linalg.norm(place(nodes[:, 0])[0] - place(nodes[:, 1])[0], axis=1))

    def about(self, length: float) -> Self:
        """Return the pairs whose true distance is within a factor of 2 of `length`.

        If there are too few of those, return the pairs whose distance is closest to it.
        """
        gaps = np.abs(np.log(self.true / length))
        kept = np.argsort(gaps)[: max(np.count_nonzero(gaps < np.log(2)), _FEWEST_IN_A_BAND)]
        return type(self)(self.true[kept], self.embedded[kept])

    @property
    def errors(self) -> Array:
        """The relative error of each embedded distance."""
        return self.embedded / self.true - 1

    @property
    def stress(self) -> float:
        """The root mean square of the relative errors."""
        return float(np.sqrt(np.mean(self.errors**2))) if len(self.true) else 0.0

    def p95(self) -> float:
        """Return the 95th percentile of the absolute relative errors."""
        return float(np.quantile(np.abs(self.errors), 0.95)) if len(self.true) else 0.0

    def by_distance(self) -> pd.DataFrame:
        """Return a table that summarises the relative errors by bands of the true distance."""
        edges = np.unique(np.quantile(self.true if len(self.true) else 1.0, _BANDS[1:]))
        labels = pd.IntervalIndex.from_breaks(_rounded([0.0, *edges]))
        bands = pd.cut(self.true, [0.0, *edges]).rename_categories(labels)
        errors = pd.Series(self.errors).groupby(bands, observed=True)
        table = {
            "pairs": errors.size(),
            "bias": errors.mean(),
            "rms": errors.apply(lambda band: np.sqrt((band**2).mean())),
            "p95": errors.apply(lambda band: band.abs().quantile(0.95)),
        }
        return pd.DataFrame(table).rename_axis("distance")

    def plot(self, ax: Any, unit: str) -> Any:
        """Draw the Shepard diagram of embedded against true distances, and return the axes."""
        ax = ga.plot.axes(ax)
        opacity = float(np.clip(3000 / max(len(self.true), 1), 0.1, 1.0))
        ax.scatter(self.true, self.embedded, s=4, alpha=opacity, linewidths=0, rasterized=True)
        ax.axline((0, 0), slope=1, color="black", linewidth=0.8)
        true, embedded = (ga.plot.axis_label(f"{kind} distance", unit) for kind in self._fields)
        ax.set(xlabel=true, ylabel=embedded, aspect="equal")
        ax.locator_params(nbins=5)
        ax.set_title(f"Stress {self.stress:.1%}")
        return ax


def _rounded(edges: list[float]) -> list[float]:
    """Round the edges to three significant digits, or to as many as keep them all different."""
    for digits in range(3, 17):
        rounded = [float(f"{edge:.{digits}g}") for edge in edges]
        if len(set(rounded)) == len(edges):
            return rounded
    return edges


def _drawn_nodes(domain: Domain, count: int) -> Array:
    """Draw `count` nodes of the surveyed area, in proportion to their masses."""
    masses = domain.masses * domain.surveyed
    return np.random.default_rng(0).choice(len(masses), count, p=masses / masses.sum())
