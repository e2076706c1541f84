"""The default distance, covariance and nugget, for when the user does not give them."""

from dataclasses import replace

from geoaccessor.data.crs import is_geographic
from geoaccessor.data.samples import Samples, Source
from geoaccessor.data.sites import Sites
from geoaccessor.observation.options import as_family, discernible
from geoaccessor.plugin.base import Covariance, Distance
from geoaccessor.plugin.registry import as_covariance, as_distance, covariance
from geoaccessor.plugin.structure import Structure
from geoaccessor.problem.options import FitOptions
from geoaccessor.problem.prepare import read, warn_of_doubtful_places
from geoaccessor.selection.predictors import learned_effects, with_effects, with_own_layers


def specify(source: Source, options: FitOptions) -> tuple[Samples, Structure]:
    """Read the samples, and return them with the structure that the options and defaults give."""
    # The defaults depend on the samples, but reading the samples needs a structure. Plugins that
    # need no columns serve as placeholders until then.
    structure = Structure(
        covariance=as_covariance("matern" if options.covariance is None else options.covariance),
        distance=as_distance("euclidean" if options.distance is None else options.distance),
        nugget=options.nugget,
        ndim=3 if options.use_z else 2,
        of_areas=options.support == "area",
        family=as_family(options.family),
    )
    given = structure.covariance
    effects = learned_effects(with_own_layers(options, source)) if options.predictors else None
    if effects is not None:  # The samples must be read with the predictors' columns.
        structure = replace(structure, covariance=given + effects)
    samples, structure = read(source, options, structure)
    structure = replace(structure, covariance=given)
    identifiable = discernible(samples, structure.family)
    if options.nugget is None and not identifiable.nugget:
        structure = replace(structure, nugget=0.0)
    if options.covariance is None:
        structure = replace(
            structure, covariance=_default_covariance(options, identifiable.smoothness)
        )
    if options.distance is None:
        structure = replace(structure, distance=straight_line(samples.sites))
    if effects is not None:
        has_own_field = options.covariance is not None or structure.needs_time
        structure = with_effects(structure, effects, has_own_field)
    warn_of_doubtful_places(samples, structure)
    return samples, structure


def straight_line(sites: Sites) -> Distance:
    """Return the chordal distance for longitude and latitude, and otherwise the Euclidean."""
    return as_distance("chordal" if is_geographic(sites.crs) else "euclidean")


def _default_covariance(options: FitOptions, can_tell_smoothness: bool) -> Covariance:
    if options.value is None:
        # Without a value, the caller only wants distances. The exponential is chosen because it is
        # valid with more distances than the other usual covariances are.
        return as_covariance("exponential")
    if options.auto and options.time is not None:
        return as_covariance("gneiting")
    if options.support == "area" and can_tell_smoothness:
        return covariance("matern", smoothness=0.5)
    return as_covariance("matern" if can_tell_smoothness else "exponential")
