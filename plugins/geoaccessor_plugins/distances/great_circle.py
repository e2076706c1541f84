"""The great-circle distance between places on a sphere."""

from dataclasses import dataclass

import numpy as np

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances.chordal import Chordal


@dataclass(frozen=True, kw_only=True)
class GreatCircle(Chordal):
    """The shortest distance over a sphere's surface. Smooth covariances are not valid with it.

    Parameters
    ----------
    radius
        The sphere's radius, which sets the unit; by default the Earth's mean radius in metres.
    """

    name = "great_circle"

    def validity(self, ndim: int) -> ga.DistanceValidity:
        return ga.DistanceValidity(max_power=1.0, sphere_radius=self.radius)

    def between(self, a: Array, b: Array) -> Array:
        return self._arc(super().between(a, b), super().between(a, -b))

    def pairwise(self, a: Array, b: Array) -> Array:
        return self._arc(super().pairwise(a, b), super().pairwise(a, -b))

    def _arc(self, chord: Array, chord_to_antipode: Array) -> Array:
        """Return the arc length, given the chords to the other site and to its antipode."""
        # Taking the arcsine of the chord alone would lose half of the digits near the antipode.
        return 2 * self.radius * np.arctan2(chord, chord_to_antipode)
