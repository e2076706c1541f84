"""The base class of distances that can be replaced by the straight line in an embedding."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import scipy

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.checks import require_array
from geoaccessor_plugins.distances._embedding.faithfulness import Pairs
from geoaccessor_plugins.distances._straight import straight_line

# An embedding with a higher stress than this gets a warning. For comparison, a plain ring, which is
# the simplest shape that cannot be embedded exactly, has a stress of about 0.14.
POOR_STRESS = 0.15
# Two places "face each other" if they are neighbours on the map, but a path between them must go
# round an obstacle. An embedding gets a warning if, at the median, the embedded distance of such
# places is less than this fraction of their path length.
_POOR_DETOURS = 0.5

State = Mapping[str, Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class Embeddable(ga.Distance):
    """A distance on a domain of separate parts, used either as it is or through an embedding.

    A site's first coordinate is the number of its part. If the distance is embedded, the other
    coordinates are the site's position in the embedding. Otherwise the subclass defines them.

    The state holds `span`, an upper bound on the distances within a part. The state of an embedded
    distance also holds its dimension as `ndim`, and as `pairs` the fields of the `Pairs` that
    measure its accuracy.
    """

    planar = False
    # Compare by identity. The base class compares only its own fields, which would make any two of
    # these distances equal.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    embed: bool | None = None
    ndim: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.state is not None:
            require_array(np.array([self.state["span"]], dtype=float), (1,), "f", 0)
            for true, embedded in (
                self.state[k] for k in ("pairs", "near_pairs", "detours") if k in self.state
            ):
                require_array(true, (len(embedded),), "f", 1e-300)
                require_array(embedded, (len(true),), "f", 0)
            self._check(self.state)
        if not isinstance(self.embed, bool | np.bool_ | None):
            raise ga.InvalidModelError(f"embed must be True or False, not {self.embed!r}.")
        if self.ndim is None:
            return
        if isinstance(self.ndim, bool) or not isinstance(self.ndim, Integral) or self.ndim < 1:
            raise ga.InvalidModelError(
                f"ndim must be a whole number of at least 1, not {self.ndim!r}. "
                "Leave it out to have it chosen."
            )
        if self.embed is not None and not self.embed:
            raise ga.InvalidModelError(
                "ndim is the dimension of an embedding, which needs embed=True. Leave out ndim."
            )

    @property
    def stress(self) -> float:
        """The root mean square of the embedded distances' relative errors; 0 is perfect."""
        return self._pairs().stress

    def errors(self) -> pd.DataFrame:
        """Return a table of the embedded distances' relative errors, by bands of true distance.

        The columns are the number of `pairs` in the band, their mean error (`bias`, which is
        negative if the embedded distances are too short), the root mean square of their errors
        (`rms`), and the 95th percentile of their absolute errors (`p95`). The limits of the bands
        are rounded in the index.
        """
        return self._pairs().by_distance()

    def plot_shepard(self, ax: Any = None) -> Any:
        """Plot embedded against true distances on `ax` or new Matplotlib axes; return the axes."""
        return self._pairs().plot(ax, self.unit(None))

    def validity(self, ndim: int) -> ga.DistanceValidity:
        if self._embedded:
            return ga.DistanceValidity(max_power=2.0, euclidean_dim=self._current_state["ndim"])
        return self._unembedded_validity()

    def between(self, a: Array, b: Array) -> Array:
        within = (
            straight_line(a[..., 1:], b[..., 1:])
            if self._embedded
            else self._unembedded_between(a, b)
        )
        return np.where(np.abs(a[..., 0] - b[..., 0]) > 0, np.inf, within)

    def pairwise(self, a: Array, b: Array) -> Array:
        if not self._embedded:
            return super().pairwise(a, b)
        distances = scipy.spatial.distance.cdist(a[:, 1:], b[:, 1:])
        if np.ptp(np.append(a[:, 0], b[:, 0] if len(b) else 0.0)) != 0:
            distances[(a[:, :1] < b[:, 0]) | (a[:, :1] > b[:, 0])] = np.inf
        return distances

    def search_coordinates(self, coordinates: Array) -> Array:
        points = (
            coordinates[..., 1:]
            if self._embedded
            else self._unembedded_search_coordinates(coordinates)
        ).copy()
        # Move the parts far apart along the first axis, so that a site's neighbours are in its own
        # part.
        points[..., 0] += 4 * self._current_state["span"] * coordinates[..., 0]
        return points

    def describe(self) -> list[str]:
        if not self._embedded:
            return []
        pairs, ndim = self._pairs(), self._current_state["ndim"]
        lines = [
            f"embedded in {ndim} dimension{'s' if ndim > 1 else ''}: stress {pairs.stress:.1%}, "
            f"95% of distances within {pairs.p95():.1%}"
        ]
        if len(kept := self._detour_ratios()):
            lines.append(
                f"places that face each other across an obstacle keep {np.median(kept):.0%} of the "
                f"way round at the median, and 95% keep over {np.quantile(kept, 0.05):.0%}"
            )
        return lines

    def describe_at(self, spacing: float) -> list[str]:
        if not (self._embedded and "near_pairs" in self._current_state):
            return []
        both = np.hstack([self._current_state["pairs"], self._current_state["near_pairs"]])
        pairs = Pairs(*both).about(spacing)
        return [
            f"at the samples' spacing of {spacing:.3g} {self.unit(None)}".strip()
            + f": distances are {np.median(pairs.errors):+.1%} off at the median, and 95% within "
            f"{pairs.p95():.1%}"
        ]

    @property
    def _embedded(self) -> bool:
        return bool(self.embed)

    @property
    def _current_state(self) -> State:
        """The learned state or, before `learn`, the state that is built without samples."""
        raise NotImplementedError

    def _check(self, state: State) -> None:
        """Raise a `ValueError` if a state, which may come from a file, is malformed."""
        raise NotImplementedError

    def _unembedded_validity(self) -> ga.DistanceValidity:
        """Return the validity of the distance when it is not embedded."""
        return ga.DistanceValidity()

    def _unembedded_between(self, a: Array, b: Array) -> Array:
        """Return the distances between `a` and `b` when the distance is not embedded.

        The caller ignores the result for pairs of sites in different parts.
        """
        raise NotImplementedError

    def _unembedded_search_coordinates(self, coordinates: Array) -> Array:
        """Return coordinates for the neighbour search within a part, when not embedded."""
        raise NotImplementedError

    def _pairs(self) -> Pairs:
        """Return the pairs that measure the embedding's error. The distance must be embedded."""
        if not self._embedded:
            raise ga.GeostatError(
                f"This {self.name} distance is not embedded, so its lengths are exact, and it has "
                "no errors of embedding to show."
            )
        return Pairs(*self._current_state["pairs"])

    def _detour_ratios(self) -> Array:
        """Return embedded distance over path length, for pairs of places that face each other."""
        return 1 + Pairs(*self._current_state.get("detours", np.empty((2, 0)))).errors

    def _warn_if_poor(self) -> None:
        if self._embedded and (pairs := self._pairs()).stress > POOR_STRESS:
            advice = "Raise ndim or leave it out" if self.ndim else "Compare by cross-validation"
            ga.warn(
                f"The embedding of the {self.name} distance is poor: its stress is "
                f"{pairs.stress:.0%}, and 5% of distances are off by over {pairs.p95():.0%}. "
                f"The model is valid, but follows the true distances loosely. {advice}, and see "
                "the distance's errors() and plot_shepard().",
                ga.ApproximationWarning,
            )
        kept = self._detour_ratios() if self._embedded else ()
        if len(kept) and (typical := np.median(kept)) < _POOR_DETOURS:
            ga.warn(
                f"In the embedding of the {self.name} distance, places that face each other "
                f"across an obstacle keep only {typical:.0%} of the way round, so the map "
                "leaks across it. Leave out ndim, or clip the geometry to the samples' region.",
                ga.ApproximationWarning,
            )
