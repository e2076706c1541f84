"""The structure of a model: its distance, covariance, nugget and any family."""

import itertools
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import geopandas as gpd
import pyproj

from geoaccessor.common.caching import PicklesWithoutCaches
from geoaccessor.common.errors import InvalidModelError
from geoaccessor.common.threads import one_blas_thread
from geoaccessor.data.geometry import merge_polygons
from geoaccessor.data.sites import Observations
from geoaccessor.plugin.base import Combination, Covariance, Distance, Plugin, Product
from geoaccessor.plugin.component import Component, Path, Slot, assign, slots
from geoaccessor.plugin.family import Family
from geoaccessor.plugin.hooks import hooks
from geoaccessor.plugin.parameters import parameter
from geoaccessor.plugin.validity import CovarianceValidity, DistanceValidity, proof, raised

NUGGET: Path = ("nugget",)
FAMILY: Path = ("family",)
P = TypeVar("P", bound=Plugin)


@dataclass(frozen=True, eq=False)
class Term(PicklesWithoutCaches):
    """One covariance plugin of a sum or product, with the distance that it uses.

    `path` and `distance_path` locate the two in the `Structure`.
    """

    path: Path
    covariance: Covariance
    distance_path: Path
    distance: Distance
    ndim: int

    @cached_property
    def declarations(self) -> tuple[DistanceValidity, CovarianceValidity]:
        """What is proven of the distance, raised to its power, and of the covariance."""
        of_distance = raised(self.distance.validity(self.ndim), self.distance.power)
        return of_distance, self.covariance.validity()

    @property
    def proof(self) -> str | None:
        """Words for the theorem that makes the pair valid, or None if it is not proven."""
        return proof(*self.declarations)

    @property
    def euclidean_dim(self) -> int:
        """The dimension in which the distance is Euclidean, or else the number of coordinates."""
        return self.declarations[0].euclidean_dim or self.ndim

    @property
    def measures_time(self) -> bool:
        """Whether the distance is of time alone.

        A distance of both space and time also reads times, but has more dimensions than the sites.
        """
        return hooks(self.distance).needs_time and self.euclidean_dim <= self.ndim

    @cached_property
    def intrinsic(self) -> bool:
        """Whether the covariance is a variogram without a sill."""
        # This does not use `declarations`, because a distance may have to embed its geometry to
        # state its validity.
        return self.covariance.validity().intrinsic

    @cached_property
    def ignores_distance(self) -> bool:
        return self.covariance.validity().ignores_distance

    @cached_property
    def amplitude(self) -> Slot | None:
        """The parameter to which the covariance is proportional, which is usually its sill."""
        parameters = slots(self.covariance, self.path)
        return next((slot for slot in parameters if slot.declared.unit == "variance"), None)

    @property
    def size(self) -> Any:
        """The amplitude's value: a number, or a matrix between variables."""
        return 1.0 if self.amplitude is None else self.amplitude.value

    @cached_property
    def unit_covariance(self) -> Covariance:
        """The covariance with its amplitude set to 1."""
        if self.amplitude is None:
            return self.covariance
        return assign(self.covariance, {self.amplitude.path[len(self.path) :]: 1.0})

    def reads(self, path: Path) -> bool:
        """Return whether the parameter at `path` belongs to this term's covariance or distance."""
        return any(path[: len(root)] == root for root in (self.path, self.distance_path))


@dataclass(frozen=True, kw_only=True, eq=False)
class Structure(Component):
    """The tree of all a model's parameters: those of its covariance, distance, nugget and family.

    Attributes
    ----------
    ndim
        The number of coordinates that the sites have.
    z_scale
        The factor that converts the sites' z to a height in the unit of x and y.
    of_areas
        Whether the observations may be averages over areas.
    """

    name = "the model"
    covariance: Covariance
    distance: Distance
    nugget: Any = parameter(start=(0.05, 0.5), search=(0.0, 1e8), scale="linear", unit="variance")
    ndim: int = 2
    z_scale: float = 1.0
    family: Family | None = None
    of_areas: bool = False

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The single covariance plugins of all the sums and products, each with its distance."""
        return tuple(self._terms(self.covariance, ("covariance",), ("distance",), self.distance))

    @cached_property
    def products(self) -> list[tuple[Term, ...]]:
        """The covariance multiplied out into a sum of products, as the factors of each product."""
        terms = iter(self.terms)

        def of_node(node: Covariance) -> list[tuple[Term, ...]]:
            if not isinstance(node, Combination):
                return [(next(terms),)]
            parts = [of_node(child) for child in node.terms]
            if not isinstance(node, Product):
                return [product for part in parts for product in part]
            return [sum(factors, ()) for factors in itertools.product(*parts)]

        return of_node(self.covariance)

    @cached_property
    def distances(self) -> dict[Path, Distance]:
        """The distances in use, by path. The model's own is absent if every term has its own."""
        return {term.distance_path: term.distance for term in self.terms}

    def unit_of(self, path: Path, crs: pyproj.CRS | None, time_unit: str) -> str:
        """Return the unit of the distance at `path`, given the samples' CRS and unit of time."""
        term = next(term for term in self.terms if term.distance_path == path)
        return time_unit if term.measures_time else hooks(term.distance).unit(crs)

    @property
    def spatial_path(self) -> Path:
        """The path of the main distance in space.

        Distances that read no times are preferred. Among those it is the model's own if that is in
        use, and otherwise the first.
        """
        distances = self.distances
        return min(
            distances, key=lambda path: (hooks(distances[path]).needs_time, path != ("distance",))
        )

    @property
    def plugins(self) -> dict[Path, Plugin]:
        """The distances in use and the covariance of each term, by path."""
        return {**self.distances, **{term.path: term.covariance for term in self.terms}}

    @cached_property
    def parameters(self) -> dict[str, Slot]:
        """The parameters that have an effect, by their public names."""
        of_plugins = [
            slot
            for path, plugin in sorted(
                self.plugins.items(), key=lambda item: _reading_order(item[0])
            )
            for slot in slots(plugin, path)
            if (field := slot.path[len(path)]) not in hooks(plugin).idle_parameters(self.ndim)
            and (field != "distance" or isinstance(plugin, Distance))
        ]
        nugget = next(slot for slot in slots(self) if slot.path == NUGGET)
        every = [*of_plugins, nugget, *slots(self.family, FAMILY)]
        uses = Counter(map(_short_name, every))
        return {
            _short_name(slot) if uses[_short_name(slot)] == 1 else _long_name(slot): slot
            for slot in every
        }

    @property
    def free(self) -> dict[str, Slot]:
        """The parameters that are to be estimated, by their public names."""
        return {name: slot for name, slot in self.parameters.items() if slot.free}

    @property
    def has_free_distance(self) -> bool:
        return any("distance" in slot.path for slot in self.free.values())

    @property
    def proven(self) -> bool:
        """Whether every term's covariance is proven valid with its distance."""
        return all(term.proof for term in self.terms)

    @property
    def intrinsic(self) -> bool:
        return any(term.intrinsic for term in self.terms)

    @property
    def needs_time(self) -> bool:
        return any(hooks(plugin).needs_time for plugin in self.plugins.values())

    def require_fixed(self, purpose: str, of_distances: bool = False) -> None:
        """Raise an error if any parameter is still to be estimated.

        `purpose` names the operation in the message. With `of_distances`, only the parameters of
        distances are checked.
        """
        free = [n for n, slot in self.free.items() if "distance" in slot.path or not of_distances]
        if free:
            raise InvalidModelError(
                f"{purpose} needs a number for {', '.join(free)}, which a fit would estimate. "
                "Give the values, or take the plugin from a fitted model."
            )

    def required_columns(self) -> tuple[Hashable, ...]:
        """Return the columns that any distance or covariance reads, each listed once."""
        names = (
            name
            for plugin in self.plugins.values()
            for name in listed(hooks(plugin).required_columns())
        )
        return tuple(dict.fromkeys(names))

    def optional_columns(self) -> frozenset[Hashable]:
        """Return the `label_columns` that the targets may lack.

        No plugin may need such a column for anything but labels. Some part of the covariance must
        also be free of all of them, or the targets would be unrelated to the samples.
        """

        def of(term: Term, hook: str) -> set[Hashable]:
            plugins = (term.covariance, term.distance)
            return {name for p in plugins for name in listed(getattr(hooks(p), hook)())}

        labels = {name for term in self.terms for name in of(term, "label_columns")}
        for term in self.terms:
            labels -= of(term, "required_columns") - of(term, "label_columns")
        is_related = any(
            not any(labels & of(term, "label_columns") for term in product)
            for product in self.products
        )
        return frozenset(labels if is_related else ())

    def footprints(self) -> tuple[gpd.GeoSeries, ...]:
        """Return the areas to which the distances confine maps, each as one shape."""
        areas = (hooks(distance).footprint() for distance in self.distances.values())
        return tuple(a if len(a) == 1 else merge_polygons(a) for a in areas if a is not None)

    def routes(self) -> gpd.GeoDataFrame | None:
        """Return the lines to map by default, from the first distance that has any."""
        candidates = (hooks(distance).routes() for distance in self.distances.values())
        return next(
            (lines for lines in candidates if isinstance(lines, gpd.GeoDataFrame | gpd.GeoSeries)),
            None,
        )

    def learned(self, observations: Observations) -> Self:
        """Return a copy in which each distance and covariance has learned from the data."""
        distances = {}
        for path, distance in self.distances.items():
            users = [term.covariance for term in self.terms if term.distance_path == path]
            for_distance = replace(observations, covariance=users[0] if len(users) == 1 else None)
            distances[path] = learned(distance, for_distance)
        structure = assign(self, distances)
        return assign(
            structure, {t.path: learned(t.covariance, observations) for t in structure.terms}
        )

    @property
    def learned_parameters(self) -> float:
        """The effective number of parameters that the plugins estimated while they learned."""
        return sum(hooks(plugin).learned_parameters() for plugin in self.plugins.values())

    def relearned(self, observations: Observations) -> Self:
        """Return a copy in which the plugins that learn from values have relearned from these."""
        structure = self
        for path, plugin in self.plugins.items():
            if hooks(plugin).learned_parameters():
                with one_blas_thread:
                    anew = hooks(structure.plugins[path]).relearn(observations)
                structure = assign(structure, {path: anew})
        return structure

    def with_one_sill_per_product(self) -> Self:
        """Return a copy in which only one factor of each product keeps a free scale.

        The data identify only the product of the sills. So if several factors have only free sills,
        each of them but the first has its first sill fixed at 1.
        """
        held: dict[Path, float] = {}
        for factors in self._factors():
            if any(term.intrinsic for terms in factors for term in terms):
                raise InvalidModelError(
                    "A variogram without a sill cannot be a factor of a product. Add it instead."
                )
            scalable = [terms for terms in factors if all(map(_has_free_amplitude, terms))]
            held |= {terms[0].amplitude.path: 1.0 for terms in scalable[1:] if terms[0].amplitude}
        return assign(self, held)

    @cached_property
    def carriers(self) -> tuple[Term, ...]:
        """The terms whose amplitudes carry the units of the data's variance.

        In a product, only the terms of one factor do. The other factors have no unit.
        """
        others: list[Term] = []
        for factors in self._factors():
            carrier = max(factors, key=lambda terms: sum(map(_carrier_rank, terms)) / len(terms))
            others += [term for terms in factors if terms is not carrier for term in terms]
        return tuple(term for term in self.terms if term not in others)

    def _factors(
        self, node: Any = None, path: Path = ("covariance",)
    ) -> Iterator[list[list[Term]]]:
        """Yield, for each product in the covariance, the list of terms of each of its factors."""
        node = self.covariance if node is None else node
        if isinstance(node, Combination):
            roots = [(*path, "terms", index) for index in range(len(node.terms))]
            if isinstance(node, Product):
                yield [[t for t in self.terms if t.path[: len(root)] == root] for root in roots]
            for child, root in zip(node.terms, roots, strict=True):
                yield from self._factors(child, root)

    def _terms(
        self, node: Covariance, path: Path, distance_path: Path, distance: Distance
    ) -> Iterator[Term]:
        """Yield the terms under `node`. They inherit `distance` unless they have their own."""
        if node.distance is not None:
            distance_path, distance = (*path, "distance"), node.distance
        if not isinstance(node, Combination):
            yield Term(path, node, distance_path, distance, self.ndim)
            return
        for index, child in enumerate(node.terms):
            yield from self._terms(child, (*path, "terms", index), distance_path, distance)


def learned(plugin: P, observations: Observations) -> P:
    """Call a plugin's `learn` hook, check that it returned a plugin, and return that."""
    with one_blas_thread:  # This saves each plugin from setting the process's limit itself.
        result = hooks(plugin).learn(observations)
    if not isinstance(result, Plugin):
        raise InvalidModelError(
            f"learn of the plugin {plugin.name!r} must return a plugin, such as "
            f"dataclasses.replace(self, state=...), not {result!r}."
        )
    return result


def listed(returned: Any) -> tuple[Any, ...]:
    """Return a hook's result as a tuple. A single string counts as one item, not as its letters."""
    return (returned,) if isinstance(returned, str) else tuple(returned)


def _has_free_amplitude(term: Term) -> bool:
    return term.amplitude is not None and term.amplitude.free


def _carrier_rank(term: Term) -> int:
    """Rank how surely a term carries the units of the data's variance.

    A matrix of sills ranks highest, then a sill to be estimated, then a fixed sill other than 1.
    """
    if term.amplitude is None:
        return 0
    if not isinstance(term.amplitude.value, float):
        return 3
    return 2 if term.amplitude.free else int(term.amplitude.value != 1)


def _reading_order(path: Path) -> tuple[Any, ...]:
    """Return a sort key that orders plugins term by term, with the model's own distance last.

    Within a term, the covariance comes before its distance.
    """
    return path == ("distance",), [step for step in path if isinstance(step, int)], len(path)


def _short_name(slot: Slot) -> str:
    """Return the name of a parameter for use where no other parameter has the same one."""
    return slot.name.removeprefix("family.") if slot.path[:1] == FAMILY else slot.name


def _long_name(slot: Slot) -> str:
    """Return the name of a parameter whose short name is ambiguous.

    It includes "distance" or "family" if the parameter belongs to one of those.
    """
    if slot.path[:1] == FAMILY or "distance" not in slot.path:
        return slot.name
    *prefix, last = slot.name.split(".")
    return ".".join([*prefix, "distance", last])
