"""Rebuilding an observation model from a model file. A fault in the file is a `ValueError`."""

from typing import Any

import numpy as np

from geoaccessor.common.soundness import HUGE, are_numbers, require_sound
from geoaccessor.data.samples import Samples
from geoaccessor.observation.box_cox import EXPONENTS
from geoaccessor.observation.gaussian import Gaussian, ScaledByReplicate, ScaledBySite
from geoaccessor.observation.model import ObservationModel
from geoaccessor.observation.normal_score import NormalScore
from geoaccessor.observation.options import latent_class, require_possible_values
from geoaccessor.observation.site_scales import SiteScales
from geoaccessor.observation.ties import Tied
from geoaccessor.observation.transform_names import TRANSFORMS
from geoaccessor.observation.transforms import BoxCox, Transform, require_in_domain
from geoaccessor.plugin.family import Family


def saved_observation_model(
    content: dict[str, Any], samples: Samples, family: Family | None
) -> ObservationModel:
    """Rebuild the observation model from the entries that its `saved` method put in `content`."""
    transform = _transform(*content["transform"])
    require_in_domain(transform, samples)
    if family is not None:
        _check_latent(samples, family, pseudo := content["working"])
        cls = latent_class(family)
        return cls(samples=samples, transform=transform, family=family, pseudo=pseudo)
    if content.get("ties") is True:
        _check_latent(samples, Family(), pseudo := content["working"])
        return Tied(samples=samples, transform=transform, pseudo=pseudo)
    if "site_scales" in content:
        scales = _site_scales(samples, *content["site_scales"])
        return ScaledBySite(samples=samples, transform=transform, scales=scales)
    if content.get("replicate_scales") is True:
        return ScaledByReplicate(samples=samples, transform=transform)
    return Gaussian(samples=samples, transform=transform)


def _transform(name: str | None, fields: dict[str, Any]) -> Transform:
    transform = TRANSFORMS[name](**fields)
    if isinstance(transform, NormalScore):
        for table in (transform.values, transform.scores):
            is_table = are_numbers(table, transform.values.shape[:1]) and len(table)
            require_sound(is_table and (np.diff(table) > 0).all(), "the transform")
        if (bounds := transform.bounds) is not None:
            has_shape = bounds.shape == (2, len(transform.values)) and np.isfinite(bounds).any()
            require_sound(has_shape and (np.diff(bounds.T.ravel()) >= 0).all(), "the transform")
    if isinstance(transform, BoxCox):
        is_within = EXPONENTS[0] <= transform.exponent <= EXPONENTS[1]
        require_sound(is_within and 0 < transform.pivot < HUGE, "the transform")
    return transform


def _check_latent(samples: Samples, family: Family, pseudo: Any) -> None:
    require_sound(len(samples.names) == 1, "the family")
    shape = (len(samples), len(samples.selection.of_family))
    require_sound(are_numbers(samples.of_family, shape) or not shape[1], "the family's columns")
    require_possible_values(samples, family)
    is_sound = are_numbers(pseudo, (len(samples), 2)) and pseudo[:, 1].min() >= 0
    require_sound(is_sound, "the pseudo-observations")


def _site_scales(samples: Samples, stations: Any, logs: Any) -> SiteScales:
    expected = SiteScales.equal(samples.sites)
    require_sound(are_numbers(stations, expected.stations.shape), "the stations")
    require_sound(np.allclose(stations, expected.stations), "the stations")
    is_sound = are_numbers(logs, expected.logs.shape) and np.abs(logs).max() < 20
    require_sound(is_sound, "the stations' scales")
    return SiteScales(stations, logs, samples.sites.crs)
