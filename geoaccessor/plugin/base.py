"""The base classes of distance and covariance plugins."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import geopandas as gpd
import numpy as np
import pyproj
from numpy.typing import ArrayLike

from geoaccessor.common.arguments import as_numbers
from geoaccessor.common.errors import InvalidModelError, require_count
from geoaccessor.common.typing import Array
from geoaccessor.data.crs import length_unit
from geoaccessor.data.sites import Observations, Sites
from geoaccessor.plugin.component import Component, slots
from geoaccessor.plugin.hooks import Flag, hooks
from geoaccessor.plugin.parameters import parameter
from geoaccessor.plugin.spectrum import unit_spectrum
from geoaccessor.plugin.validity import CovarianceValidity, DistanceValidity


@dataclass(frozen=True, kw_only=True)
class Plugin(Component):
    """The base class of distance and covariance plugins.

    Attributes
    ----------
    state
        What `learn` derived from the data, or None before that. Like every field, it is saved with
        the model, so it may hold only numbers, text, arrays, geometries, CRSs, pandas tables,
        xarray objects, and lists and dicts of those.
    """

    state: Mapping[str, Any] | None = field(default=None, repr=False, compare=False)

    @Flag
    def needs_time(self) -> bool:
        """Whether the plugin reads times. If it does, set `needs_time = True` in its class.

        A fit then requires `time=`. The times are in `Sites.time`, and their differences in
        `Lags.time`.
        """
        return False

    def required_columns(self) -> tuple[Hashable, ...]:
        """Return the names of the columns that the samples and the targets must have.

        The plugin can then read them with `sites.numbers(name)` or `sites.column(name)`.
        """
        return ()

    def label_columns(self) -> tuple[Hashable, ...]:
        """Return those `required_columns` that hold labels, such as the names of groups.

        A target may have a label that no sample has. The targets may also lack such a column,
        provided that another term of the covariance relates them to the samples. They then all get
        the same new label.
        """
        return ()

    def learn(self, observations: Observations) -> Self:
        """Look at the samples before a fit, and return a copy of the plugin with `state` set.

        Make the copy with `dataclasses.replace(self, state={...})`. This is also the place to raise
        a `DataError` if the samples do not suit the plugin. Calls such as `ga.simulate` have only
        sites, so `observations.values` may have no columns. A plugin that was taken from a fitted
        model already has a `state`, and may return itself to keep it.
        """
        return self

    def learned_parameters(self) -> float:
        """Return the effective number of parameters that `learn` estimated from the values.

        The AIC counts them. What `learn` takes from the sites alone does not count.
        """
        return 0.0

    def relearn(self, observations: Observations) -> Self:
        """Learn again from the training rows of a cross-validation, and return the new copy.

        This keeps the values of the tested rows out of `state`. It is called only if
        `learned_parameters` is not zero, and by default it calls `learn`. The parameters are not
        estimated again, so they must mean the same under the new `state`.
        """
        return hooks(self).learn(observations)

    def idle_parameters(self, ndim: int) -> tuple[str, ...]:
        """Return the names of the parameters that have no effect with `ndim` coordinates.

        They are neither fitted nor reported.
        """
        return ()

    def parameter_sizes(self, sites: Sites) -> Mapping[str, float]:
        """Return a typical size, by name, for each parameter that depends on the samples' units.

        The `start`, `search` and `prior` that such a parameter declares are then multiples of its
        size. A parameter whose `unit` is `"distance"`, `"time"` or `"variance"` needs no entry,
        because it is scaled automatically.
        """
        return {}

    def target_warnings(self, sites: Sites) -> list[str]:
        """Return the text of any warnings about predicting at these targets.

        This is called for each chunk of targets, but a map issues each distinct text only once.
        """
        return []

    def describe(self) -> list[str]:
        """Return lines of text for the model's summary."""
        return []


@dataclass(frozen=True, kw_only=True)
class Distance(Plugin):
    """The base class of a distance plugin, which says how far apart two sites are.

    Write a subclass with the decorator `@dataclass(frozen=True, kw_only=True)`, and define:

    - `name`, a class attribute by which users and saved models refer to the plugin;
    - `between`, which computes the distances;
    - `validity`, which states what is proven of them, and so decides which covariances are allowed.

    All the other methods are optional. Declare each number that a fit can estimate as a field with
    `ga.parameter`, and any other option as an ordinary field. No derivatives are needed.

    A fit first calls `learn` with the samples, and converts their sites with `coordinates`. It then
    calls `between` or `pairwise` many times, on copies of the plugin that hold trial values of the
    parameters. Methods may be called from several threads at once, and must not write to their
    arguments. If you override `__post_init__`, call the inherited one.

    Pass an instance as `distance=`, and test it with `ga.testing.check_distance`. To use the plugin
    by name, list its class in a hook `geostat_distances`, as `ga.register` explains. A saved model
    loads wherever the class is registered or has been imported.

    Attributes
    ----------
    power
        The distance is raised to this power, which is 1 by default. geoaccessor applies it to the
        result of `between`, and allows for it in judging validity, so your methods must ignore it.
    planar
        A class attribute that says whether the plugin treats the coordinates as those of a flat
        map. If it does, which is the default, longitudes and latitudes cause a warning.
    state
        What `learn` derived from the data, or None before that. Like every field, it is saved with
        the model, so it may hold only numbers, text, arrays, geometries, CRSs, pandas tables,
        xarray objects, and lists and dicts of those.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import numpy as np
    >>> import geoaccessor as ga
    >>> @dataclass(frozen=True, kw_only=True)
    ... class CityBlocks(ga.Distance):
    ...     name = "city_blocks"
    ...
    ...     def validity(self, ndim):
    ...         return ga.DistanceValidity(max_power=1.0)
    ...
    ...     def between(self, a, b):
    ...         return np.abs(a - b).sum(axis=-1)
    >>> ga.check(CityBlocks(), "exponential").valid, ga.check(CityBlocks(), "gaussian").valid
    (True, False)
    """

    kind: ClassVar[str] = "distance"
    planar: ClassVar[bool] = True
    power: float = parameter(start=1.0, search=(0.05, 2.0), fixed=True)

    def validity(self, ndim: int) -> DistanceValidity:
        """Return what is proven of this distance, at the current values of its parameters.

        `ndim` is the number of coordinates that the sites have, which is 3 with `use_z=True`. The
        default claims nothing, so that a fit refuses every covariance that reads this distance.
        """
        return DistanceValidity()

    def between(self, a: Array, b: Array) -> Array:
        """Return the distances between the points `a` and `b`, which come from `coordinates`.

        The last axis of each array holds a point's `k` coordinates, and the other axes broadcast.
        So the shapes `(n, 1, k)` and `(1, m, k)` give `(n, m)`, and two arrays of `(n, k)` give
        `(n,)`. Distances must be symmetric, not negative, and 0 from a point to itself. Infinity
        means that two sites are not connected, and so have no covariance.
        """
        raise NotImplementedError(f"{type(self).__name__} must define between(a, b).")

    def coordinates(self, sites: Sites) -> Array:
        """Convert `n` sites to the `(n, k)` floats that `between` takes.

        By default these are x and y, and z with `use_z=True`. Return a row of NaN for a site that
        cannot be placed. This runs once for the samples and once for each chunk of targets, so a
        site's row must depend neither on the other sites in the call nor on an estimated parameter.
        """
        return sites.coordinates

    def pairwise(self, a: Array, b: Array) -> Array:
        """Return the `(len(a), len(b))` matrix of the distances between two lists of points.

        The default calls `between`. Override it if you can compute the same matrix faster.
        """
        return self.between(a[:, None, :], b[None, :, :])

    def search_coordinates(self, coordinates: Array) -> Array:
        """Convert the result of `coordinates` to points for the search for nearest neighbours.

        The straight lines between these points should rank pairs roughly as this distance does.
        Where the rankings differ, the search fetches more candidates and lets `between` choose
        among them. If the distance is Euclidean, return points whose straight-line distances equal
        it.
        """
        return coordinates

    def footprint(self) -> gpd.GeoSeries | None:
        """Return the polygons to which maps are confined, such as a lake, or None for no limit."""
        return None

    def routes(self) -> gpd.GeoDataFrame | None:
        """Return the lines that `predict` maps when it is given no targets, or None for a grid."""
        return None

    def along_flow(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Return the arrays `to_junction` and `share` that `Lags` describes, for pairs of points.

        `a` and `b` are as for `between`. Only a distance whose `validity` has `stream=True` needs
        this.
        """
        return np.zeros(()), np.ones(())

    def describe_at(self, spacing: float) -> list[str]:
        """Return further lines for the summary that depend on the spacing of the samples.

        `spacing` is the median distance from a sample to its nearest neighbour.
        """
        return []

    @Flag
    def confined(self) -> bool:
        """Whether paths must stay within some geometry, such as water or roads.

        By default this is true if there is a `footprint`. Set `confined = True` in the class
        otherwise. With such a distance, `auto=True` also tries adding a term on the straight-line
        distance.
        """
        return hooks(self).footprint() is not None

    def unit(self, crs: pyproj.CRS | None) -> str:
        """Return a label for the unit of the distances between sites in `crs`."""
        return length_unit(crs)


@dataclass(frozen=True, eq=False, kw_only=True)
class Lags:
    """The separations of pairs of sites, which `Covariance.between` receives.

    The arrays broadcast against each other, and may have any number of axes.

    Attributes
    ----------
    distance
        The distances, already raised to their `power`. They are always finite. Sites that are not
        connected appear with the distance 0, and their covariance is set to 0 afterwards.
    ndim
        If the distance is Euclidean, the dimension of its space. Otherwise, the number of
        coordinates.
    time
        The absolute differences in time. They are set if the covariance has `needs_time`.
    offsets
        The absolute differences in each of the distance's `search_coordinates`, along an extra last
        axis. They are set if the covariance has `needs_offsets`.
    a, b
        The covariance's `features` at the first and at the second site of each pair, along an extra
        last axis. They are set if the covariance has features.
    to_junction, share
        These describe pairs on a stream, and are set if the covariance has `needs_flow`.
        `to_junction` is the distance from the junction of the two sites to the nearer of them,
        which is 0 if one flows into the other. In that case, `share` is the upstream site's share
        of the flow at the downstream site.
    """

    distance: Array
    ndim: int = 2
    time: Array | None = None
    offsets: Array | None = None
    a: Array | None = None
    b: Array | None = None
    to_junction: Array | float = 0.0
    share: Array | float = 1.0


@dataclass(frozen=True, kw_only=True)
class Covariance(Plugin):
    """The base class of a covariance plugin, which says how correlation falls with distance.

    Write a subclass with the decorator `@dataclass(frozen=True, kw_only=True)`, and define:

    - `name`, a class attribute by which users and saved models refer to the plugin;
    - `correlation`, a function of `distance / range`. A covariance that also depends on time,
      direction or covariates defines `between` instead;
    - `validity`, which states what is proven of it, and so decides which distances are allowed.

    All the other methods are optional. The parameters `sill` and `range` are inherited, and the
    nugget belongs to the model, so leave it out. Declare each further number that a fit can
    estimate as a field with `ga.parameter`, and any other option as an ordinary field. No
    derivatives are needed.

    A fit first calls `learn` with the samples, and then `features`. It then calls `between` many
    times, on copies of the plugin that hold trial values of the parameters. Methods may be called
    from several threads at once, and must not write to their arguments. If you override
    `__post_init__`, call the inherited one.

    Pass an instance as `covariance=`, and test it with `ga.testing.check_covariance`. To use the
    plugin by name, list its class in a hook `geostat_covariances`, as `ga.register` explains. A
    saved model loads wherever the class is registered or has been imported. Any two covariances can
    be combined as `a + b` or `a * b`, and `a.on(distance)` gives one of them a distance of its own.

    Attributes
    ----------
    sill
        The variance of the field without the nugget, which is also called the partial sill. In
        cokriging it is a matrix, but the plugin's methods still see a number.
    range
        The length by which distances are divided before they are passed to `correlation`.
    state
        What `learn` derived from the data, or None before that. It is saved with the model, and may
        hold the same kinds of value as the `state` of a `Distance`.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import geoaccessor as ga
    >>> @dataclass(frozen=True, kw_only=True)
    ... class PowerLaw(ga.Covariance):
    ...     name = "power_law"
    ...     decay: float = ga.parameter(start=1.0)
    ...
    ...     def validity(self):
    ...         return ga.CovarianceValidity(needs_power=1.0)
    ...
    ...     def correlation(self, t):
    ...         return (1 + t) ** -self.decay
    >>> ga.check("great_circle", PowerLaw()).valid
    True
    """

    kind: ClassVar[str] = "covariance"
    sill: float = parameter(start=1.0, search=(1e-8, 1e8), unit="variance")
    range: float = parameter(start=(0.1, 0.03, 0.3, 0.01, 1.0), search=(1e-6, 1e3), unit="distance")
    distance: Distance | None = field(default=None, repr=False)

    @Flag
    def needs_offsets(self) -> bool:
        """Whether `between` reads `Lags.offsets`. If so, set `needs_offsets = True`."""
        return False

    @Flag
    def needs_flow(self) -> bool:
        """Whether `between` reads `Lags.to_junction` and `Lags.share`, which describe a stream.

        If so, set `needs_flow = True` in the class.
        """
        return False

    def validity(self) -> CovarianceValidity:
        """Return what is proven of this covariance, at the current values of its parameters.

        A fit keeps the parameters among the values for which this matches the distance's
        `validity`. The default claims nothing, so that the covariance is refused with every
        distance.
        """
        return CovarianceValidity()

    def correlation(self, t: Array) -> Array:
        """Return the correlation at each `t = distance / range`, in an array of the same shape.

        `t` may have any shape. The result must be finite, and 1 where `t` is 0. Do not write to
        `t`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define correlation(t).")

    def between(self, lags: Lags) -> Array:
        """Return the covariance of each pair of sites in `lags`, without the nugget.

        The default is `sill * correlation(lags.distance / range)`. Override it to use more than the
        distance, such as time lags or `features`. The result must be proportional to `sill`, and
        each pair's covariance must not depend on the other pairs.
        """
        return self.sill * self.correlation(lags.distance * (1.0 / self.range))

    def features(self, sites: Sites) -> Array | None:
        """Return `(n, k)` floats that describe `n` sites, such as their covariates, or None.

        `between` receives them as `Lags.a` and `Lags.b`. They are computed once for a set of sites,
        so they must not depend on an estimated parameter.
        """
        return None

    def effects_design(self, sites: Sites) -> tuple[Sequence[Hashable], Any] | None:
        """Return the names of the term's random effects and their design matrix, or None.

        The matrix `Z` has a row for each site and a column for each effect, and may be sparse. The
        covariance must equal `sill · Z Z'`. `Model.random_effects` then lists the estimated
        effects.
        """
        return None

    def spectral_density(self, wavenumbers: ArrayLike, ndim: int = 2) -> Array:
        """Return the spectral density `f(k)` in `ndim` dimensions.

        It is defined by `C(h) = ∫ f(|k|) exp(i k·h) dk`, with `k` in radians per unit of length. It
        describes the signal without the nugget, and is given only for a covariance that is a
        function of the distance alone.
        """
        numbers, ndim = as_numbers("wavenumbers", wavenumbers), require_count("ndim", ndim)
        if isinstance(self, Sum) and all(term.distance is None for term in self.terms):
            return np.sum(
                [hooks(term).spectral_density(numbers, ndim) for term in self.terms], axis=0
            )
        density = None
        is_plain = type(self).between is Covariance.between and not isinstance(self, Combination)
        if is_plain and ndim <= (self.validity().max_dim or 0) and np.ndim(self.sill) == 0:
            if free := [slot.name for slot in slots(replace(self, distance=None)) if slot.free]:
                raise InvalidModelError(f"A spectral density needs a number for {', '.join(free)}.")
            density = unit_spectrum(self.correlation, numbers * self.range, ndim)
        if density is None:
            raise InvalidModelError(
                f"{self!r} has no spectral density in {ndim} dimensions that can be computed. "
                "The covariance must be of one variable, depend on the distance alone, be valid "
                "in that many dimensions, and decay to zero without oscillating."
            )
        return self.sill * self.range**ndim * density

    def on(self, distance: Distance | str) -> Self:
        """Return a copy of this covariance that uses its own distance in place of the model's."""
        # The registry resolves names. It is imported late, because it imports this module.
        from geoaccessor.plugin.registry import as_distance

        return replace(self, distance=as_distance(distance))

    def __add__(self, other: "Covariance") -> "Covariance":
        return Sum.of(self, other) if isinstance(other, Covariance) else NotImplemented

    def __mul__(self, other: "Covariance") -> "Covariance":
        return Product.of(self, other) if isinstance(other, Covariance) else NotImplemented

    def __repr__(self) -> str:
        return super().__repr__() + ("" if self.distance is None else f".on({self.distance!r})")


@dataclass(frozen=True, kw_only=True)
class Combination(Covariance):
    """Several covariances joined by one operation."""

    symbol: ClassVar[str]
    operation: ClassVar[np.ufunc]
    terms: tuple[Covariance, ...]
    sill: float = field(default=math.nan, init=False, compare=False)
    range: float = field(default=math.nan, init=False, compare=False)

    @classmethod
    def of(cls, *parts: Covariance) -> Self:
        """Combine covariances, flattening any that are already combined by the same operation.

        A part that has a distance of its own is kept whole.
        """
        nested = (p.terms if isinstance(p, cls) and p.distance is None else (p,) for p in parts)
        return cls(terms=sum(nested, ()))

    def __post_init__(self) -> None:
        if len(self.terms) < 2 or not all(isinstance(term, Covariance) for term in self.terms):
            raise InvalidModelError(f"A {self.name} needs two or more covariances.")

    def __repr__(self) -> str:
        text = f" {self.symbol} ".join(
            f"({term!r})" if isinstance(term, Sum) else repr(term) for term in self.terms
        )
        return text if self.distance is None else f"({text}).on({self.distance!r})"


@dataclass(frozen=True, kw_only=True)
class Sum(Combination):
    """A sum of covariances, as `a + b` makes it."""

    name = "sum"
    symbol = "+"
    operation = np.add


@dataclass(frozen=True, kw_only=True)
class Product(Combination):
    """A product of covariances, as `a * b` makes it."""

    name = "product"
    symbol = "*"
    operation = np.multiply
