"""The base class of distances whose paths are confined to a geometry, such as water or lines."""

import hashlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pyproj

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.distance import Embeddable, State
from geoaccessor_plugins.distances._embedding.plane import Plane

# A site that is closer to the geometry than this fraction of the default `snap` counts as being on
# it, because the gap is only round-off.
_ROUND_OFF = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class Confined(Embeddable):
    """A distance that prepares its geometry once for each CRS of samples, and snaps sites to it.

    Besides the entries of `Embeddable`, the state holds the fields of the `Plane` as `plane`, and
    the default snapping distance as `snap`.
    """

    # What messages call the geometry, such as "the water".
    _medium: ClassVar[str]
    snap: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        is_number = isinstance(self.snap, Real) and not isinstance(self.snap, bool)
        if self.snap is not None and not (is_number and self.snap >= 0):
            raise ga.InvalidModelError(
                f"snap is the farthest that a site may be moved onto {self._medium}, so it must be "
                f"a length of 0 or more, not {self.snap!r}."
            )

    def learn(self, observations: ga.Observations) -> Self:
        sites = observations.sites
        learned = replace(self, state=self._state_for(sites.crs, sites))
        places, gaps = learned._snapped(sites, math.inf)
        learned._check_gaps(sites, gaps)
        learned._warn_if_poor()
        learned._check_places(observations, places)
        return learned

    def coordinates(self, sites: ga.Sites) -> Array:
        if self.state is None:
            return replace(self, state=self._state_for(sites.crs, None)).coordinates(sites)
        places, gaps = self._snapped(sites, self._snap_limit)
        snapped_coordinates = self._coordinates(places[gaps < np.inf])
        coordinates = np.full((len(sites), snapped_coordinates.shape[1]), np.nan)
        coordinates[gaps < np.inf] = snapped_coordinates
        return coordinates

    @property
    def confined(self) -> bool:
        return True

    def unit(self, crs: pyproj.CRS | None) -> str:
        return self._map_unit(crs)

    def _map_unit(self, crs: pyproj.CRS | None) -> str:
        """Return the unit of lengths on the map, such as `snap`."""
        if self.state is not None or self._prepared:
            plane = Plane(*self._current_state["plane"])
            crs = plane.crs if plane.is_globe else plane.assumed
        return "m" if crs is not None and crs.is_geographic else super().unit(crs)

    def _build(self, crs: pyproj.CRS | None, sites: ga.Sites | None) -> State:
        """Prepare the geometry for samples in `crs`, and return the state. This is the slow step.

        `sites` holds the samples, or is None if they are not known yet.
        """
        raise NotImplementedError

    @property
    def _depends_on_samples(self) -> bool:
        """Whether the samples decide which part of the geometry is used."""
        return False

    def _snapped(self, sites: ga.Sites, limit: float) -> tuple[Array, Array]:
        """Return the nearest place on the geometry to each site, and the distance to it.

        A place is a row that starts with the number of its part, and whose other columns the
        subclass defines. The distance is infinite if it exceeds `limit`.
        """
        raise NotImplementedError

    def _coordinates(self, places: Array) -> Array:
        """Convert places from `_snapped` to the coordinates that `between` takes."""
        raise NotImplementedError

    def _positions(self, places: Array) -> Array:
        """Convert places from `_snapped` to positions for measuring straight lines."""
        raise NotImplementedError

    @cached_property
    def _prepared(self) -> list[State]:
        """The cache of states built for this object, with the most recently used one last."""
        return [] if self.state is None else [self.state]

    @property
    def _current_state(self) -> State:
        if self.state is not None:
            return self.state
        return self._prepared[-1] if self._prepared else self._state_for(None, None)

    def _state_for(self, crs: pyproj.CRS | None, sites: ga.Sites | None) -> State:
        """Return the cached state that suits this CRS and these samples, or build a new one.

        If the geometry in use depends on the samples, a hash of their coordinates, the `survey`, is
        part of the cache key.
        """
        crs, survey = crs or self._geometry_crs(), None
        options = [self.embed, self.ndim]
        if sites is not None and self._depends_on_samples:
            survey = hashlib.sha256(np.unique(sites.coordinates, axis=0).tobytes()).hexdigest()
        for state in reversed(self._prepared):
            suits = state is self.state or survey in (None, state.get("survey"))
            if (
                suits
                and Plane(*state["plane"]).assumed == crs
                and list(state["options"]) == options
            ):
                break
        else:
            state = {**self._build(crs, sites), "options": options, "survey": survey}
        # Drop the states that were built for other sets of samples, which would otherwise pile up.
        kept = (
            s for s in self._prepared if s is not state and (s is self.state or not s.get("survey"))
        )
        self._prepared[:] = [*kept, state]
        return state

    def _geometry_crs(self) -> Any:
        """Return the CRS of the user's geometry, or None if it has none."""
        raise NotImplementedError

    @property
    def _snap_limit(self) -> float:
        """The farthest that a site may be moved. Round-off is tolerated even with `snap=0`."""
        default = self._current_state["snap"]
        return default if self.snap is None else max(float(self.snap), _ROUND_OFF * default)

    def _in_plane(self, sites: ga.Sites) -> Array:
        """Return the sites' coordinates in the plane in which lengths are measured."""
        if sites.coordinates.shape[1] > 2:
            raise ga.DataError(f"The {self.name} distance cannot use z. Leave out use_z.")
        return Plane(*self._current_state["plane"]).points(sites.coordinates, sites.crs)

    def _check_gaps(self, sites: ga.Sites, gaps: Array) -> None:
        """Raise an error for samples that are too far to snap, and warn of those that are moved."""
        limit = self._snap_limit
        if (lost := gaps == np.inf).any():
            raise ga.DataError(
                f"{_samples(lost)} not on {self._medium}, and cannot be attached to it. See rows "
                f"{sites.name_rows(lost)}. Check their coordinates and the CRS, or drop them."
            )
        if (far := gaps > limit).any():
            raise ga.DataError(
                f"{_samples(far)} too far from {self._medium} to be snapped to it: up to "
                f"{self._length(gaps.max())}, and snap is {self._length(limit)}. See rows "
                f"{sites.name_rows(far)}. {self._snap_advice()}"
            )
        if (moved := gaps > _ROUND_OFF * self._current_state["snap"]).any():
            ga.warn(
                f"{_samples(moved)} just off {self._medium}, by up to {self._length(gaps.max())}, "
                f"and snapped to the nearest point of it. See rows {sites.name_rows(moved)}.",
                ga.DataWarning,
            )

    def _check_places(self, observations: ga.Observations, places: Array) -> None:
        """Warn if the distance is inaccurate at the samples, which are snapped to `places`."""

    def _snap_advice(self) -> str:
        """Return the advice that ends the error about samples that are too far to snap."""
        return "Check their coordinates and the CRS, drop them, or raise snap."

    def _length(self, length: float) -> str:
        """Format a length on the map with its unit, for a message."""
        digits = f"{length:,.0f}" if length >= 100 else f"{length:.3g}"
        return f"{digits} {self._map_unit(None)}".strip()


def _samples(rows: Array) -> str:
    """Return the start of a message, such as "3 samples are", for a boolean mask."""
    return "1 sample is" if rows.sum() == 1 else f"{rows.sum():,} samples are"
