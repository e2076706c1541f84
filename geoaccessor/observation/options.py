"""Building an observation model from the options `family=`, `transform=` and `scale=`."""

from collections.abc import Hashable
from typing import Literal, NamedTuple, TypeAlias, get_args

from geoaccessor.common.errors import FitWarning, GeostatError, require_choice, warn
from geoaccessor.data.samples import Samples
from geoaccessor.observation.gaussian import Gaussian, ScaledByReplicate, ScaledBySite
from geoaccessor.observation.heavy_tails import HeavyTailed
from geoaccessor.observation.latent import Censored, Linked
from geoaccessor.observation.model import ObservationModel
from geoaccessor.observation.normal_score import NormalScore
from geoaccessor.observation.site_scales import SiteScales
from geoaccessor.observation.ties import Tied
from geoaccessor.observation.transform_names import TransformName, as_transform
from geoaccessor.observation.transforms import Transform, require_in_domain
from geoaccessor.plugin.family import Family
from geoaccessor.plugin.hooks import hooks, overrides
from geoaccessor.plugin.registry import as_plugin
from geoaccessor.plugin.structure import listed

Scale: TypeAlias = Literal["replicate", "site"]


class Discernible(NamedTuple):
    """Whether the samples carry enough information to estimate a nugget, and a smoothness."""

    nugget: bool = True
    smoothness: bool = True


def observation_model(
    samples: Samples,
    family: Family | None,
    transform: Transform | TransformName | None,
    scale: Scale | None,
    *,
    has_likelihood: bool,
    auto: bool,
) -> ObservationModel:
    """Return the observation model that the options describe, before any of it is estimated.

    Frequent ties are treated as censored values under normal scores. With `auto`, so are frequent
    zeros under the square root. Both need a fit by likelihood, as `has_likelihood` says, and a
    single variable that has neither known error variances nor `scale=`.
    """
    require_in_domain(chosen := as_transform(transform), samples)
    chosen = chosen.learned(samples.values)
    if samples.supports is not None and not chosen.is_identity:
        warn(
            "Under a transform it is the transformed field that averages to each area's "
            "transformed value, so the map does not average back to the data. Leave the transform "
            "out for that.",
            FitWarning,
        )
    if family is not None:
        return latent_class(family)(samples=samples, transform=chosen, family=family)
    allows_limits = (
        has_likelihood and not scale and samples.errors is None and len(samples.names) == 1
    )
    if (
        allows_limits
        and (auto or isinstance(chosen, NormalScore))
        and chosen.ties(samples.values).any()
    ):
        return Tied(samples=samples, transform=chosen)
    if scale == "site":
        scales = SiteScales.equal(samples.sites)
        return ScaledBySite(samples=samples, transform=chosen, scales=scales)
    cls = ScaledByReplicate if scale == "replicate" else Gaussian
    return cls(samples=samples, transform=chosen)


def latent_class(family: Family) -> type[Linked | Censored | HeavyTailed]:
    """Return the observation model for a family, by the method that the family defines."""
    if overrides(family, "log_error_density"):
        return HeavyTailed
    return Censored if overrides(family, "limits") else Linked


def as_family(given: Family | str | None) -> Family | None:
    return None if given is None else as_plugin(given, Family)


def family_columns(family: Family | None) -> tuple[Hashable, ...]:
    """Return the names of the columns that the samples must bring for a family."""
    return tuple(dict.fromkeys(listed(hooks(family).required_columns()))) if family else ()


def require_possible_values(samples: Samples, family: Family | None) -> None:
    """Raise an error if the samples have values that the family cannot produce."""
    if family is not None:
        hooks(family).check(samples.values[:, 0], samples.family_columns, samples.sites)


def require_scale(scale: Scale | None, by: Hashable | None) -> None:
    if scale is not None:
        require_choice("scale", scale, get_args(Scale))
        if by is None:
            raise GeostatError(f"scale={scale!r} needs replicates. Name them with by=.")


def discernible(samples: Samples, family: Family | None) -> Discernible:
    """Return what the samples can identify, so that a default model estimates no more than that.

    Presence, and counts that are mostly zero, only bound the latent value. An estimated smoothness
    would then run to a bound, and the intervals would be far too narrow or too wide.
    """
    if family is None:
        return Discernible()
    nugget = hooks(family).has_room_for_a_nugget(samples.values[:, 0], samples.family_columns)
    if latent_class(family) is not Linked:
        return Discernible(nugget)
    measured = Linked(samples=samples, transform=Transform(), family=family).measurements
    # For counts over areas, the field itself explains the overdispersion. A nugget would take a
    # part of each count, and that part would be missing from the map.
    nugget = nugget and samples.supports is None
    return Discernible(nugget, smoothness=measured.is_one_sided.mean() <= 0.5)


def observation_features(
    family: Family | None, transform: Transform | TransformName | None, scale: Scale | None
) -> dict[str, bool]:
    """Return which features are in use, keyed by their names in the table of unsupported pairs."""
    name, kind = as_transform(transform).name, None if family is None else latent_class(family)
    return {
        "transform=": name is not None,
        "transform='boxcox'": name == "boxcox",
        "transform='normal_score'": name == "normal_score",
        "family=": family is not None,
        "a family with a link": kind is Linked,
        "a family of heavy-tailed errors": kind is HeavyTailed,
        "scale=": scale is not None,
        "scale='site'": scale == "site",
    }
