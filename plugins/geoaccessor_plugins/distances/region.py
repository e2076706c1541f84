"""A distance that tells only whether two sites are in the same region."""

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pyproj

import geoaccessor as ga
from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._labels import read_labels


@dataclass(frozen=True, kw_only=True)
class Region(ga.Distance):
    """Zero within a region, and infinite between regions (Dominici et al. 2000).

    With any covariance, two sites in the same region have a covariance equal to the sill, and sites
    in different regions are uncorrelated. Add such a term to model an effect of the region, or
    multiply by one to cut the covariance at the borders.

    Parameters
    ----------
    column
        The column of region labels, in samples and targets. A label that no sample has is simply
        another region. Targets may lack the column if this term is added to another term that needs
        no labels. They then all count as being in one new region.
    """

    name = "region"
    planar = False
    column: Hashable = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.column is None or not isinstance(self.column, Hashable):
            raise ga.InvalidModelError(
                "The region distance needs the name of one column of labels, as in "
                'ga.distance("region", column="county").'
            )

    def required_columns(self) -> tuple[Hashable, ...]:
        return (self.column,)

    def label_columns(self) -> tuple[Hashable, ...]:
        return (self.column,)

    def validity(self, ndim: int) -> ga.DistanceValidity:
        # Each region is a single point, and the points are infinitely far apart on a line.
        return ga.DistanceValidity(max_power=2.0, euclidean_dim=1)

    def coordinates(self, sites: ga.Sites) -> Array:
        positions, labels = read_labels(sites.column(self.column))
        return np.array([*map(_label_hash, labels), np.nan])[positions, None]

    def between(self, a: Array, b: Array) -> Array:
        gap = np.abs(a[..., 0] - b[..., 0])
        return np.where(gap > 0, np.inf, gap)

    def unit(self, crs: pyproj.CRS | None) -> str:
        return ""


def _label_hash(label: str) -> float:
    """Return a hash of the label that a float can hold exactly.

    A label's rank would not do as its coordinate, because it depends on which other labels are
    present.
    """
    digest = hashlib.blake2b(label.encode(errors="backslashreplace"), digest_size=8).digest()
    return float(int.from_bytes(digest) >> 11)
