"""Judging a pair, and finding the choices that would work where it fails."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from geoaccessor.common.errors import GeostatError, counted, require_count
from geoaccessor.data.sites import Observations, Sites
from geoaccessor.plugin.base import Covariance, Distance
from geoaccessor.plugin.component import assign, at_starts, slots
from geoaccessor.plugin.hooks import hooks, overrides
from geoaccessor.plugin.registry import as_covariance, as_distance, registry
from geoaccessor.plugin.structure import Structure, Term
from geoaccessor.plugin.valid_parameters import ValidParameters
from geoaccessor.plugin.validity import Verdict, why_unproven
from geoaccessor.plugin.working_parameters import WorkingScalar
from geoaccessor.validity.counterexample import counterexample, designs

# The search for a counter-example uses about this many of the samples. More would find more
# counter-examples, but the time grows with the cube of their number.
_SITES_TO_TRY = 150


def check(distance: Distance | str, covariance: Covariance | str, ndim: int = 2) -> Verdict:
    """Say whether a covariance is proven valid with a distance, and why.

    Parameters
    ----------
    distance, covariance
        The two plugins, or their names. If parameters are left to estimate, the pair counts as
        valid if it is valid for some of their values, because a fit keeps to those values.
    ndim
        The number of coordinates that the sites have, which is 3 for a fit with `use_z=True`.

    Returns
    -------
    Verdict
        It counts as true if the pair is proven valid. Print it to see the reason.

    Examples
    --------
    >>> import geoaccessor as ga
    >>> ga.check("great_circle", "exponential").valid
    True
    >>> verdict = ga.check("great_circle", "gaussian")
    >>> verdict.valid, verdict.disproven
    (False, True)
    """
    ndim = require_count("ndim", ndim)
    pair = Structure(
        distance=as_distance(distance), covariance=as_covariance(covariance), ndim=ndim
    )
    return with_opt_out(judge(pair))


def with_opt_out(verdict: Verdict) -> Verdict:
    """Add to a refusal how to use the unproven pair anyway. A valid verdict is unchanged."""
    opt_out = (
        "To use this pair anyway, pass validity='numerical' to fit or to ga.simulate. They then "
        "stop only if they meet a covariance matrix that is not positive definite."
    )
    return verdict if verdict else dataclasses.replace(verdict, reason=f"{verdict}\n{opt_out}")


def judge(structure: Structure, sites: Sites | None = None) -> Verdict:
    """Say whether a structure is proven valid. If not, search `sites` for a counter-example."""
    valid = valid_parameters(structure)
    if valid.unprovable:
        return _refusal(structure.terms[valid.unprovable[0]], sites)
    witness = valid.witness()
    proofs = dict.fromkeys(map(_proof_in_words, assign(structure, witness).terms))
    reason = f"Proven valid: {'; and '.join(proofs)}."
    for name, slot in structure.free.items():
        limits = valid.interval(slot.path, witness) if slot.path in valid.paths else None
        if limits and limits != WorkingScalar.of(slot).limits:
            low, high = limits
            within = f"at {low:.6g}" if np.isclose(low, high) else f"from {low:.6g} to {high:.6g}"
            reason += f" To stay valid, an estimate of {name} is kept {within}."
    return Verdict(True, reason)


def valid_parameters(structure: Structure) -> ValidParameters:
    """Return the values of the free parameters for which the structure is proven valid.

    This needs no data. Sills and nuggets are left out, because they have no bearing on validity.
    """
    free = (slot for slot in structure.free.values() if slot.declared.unit != "variance")
    return ValidParameters(structure, {slot.path: WorkingScalar.of(slot).limits for slot in free})


def can_be_valid(distance: Distance, covariance: Covariance, ndim: int) -> bool:
    pair = Structure(distance=distance, covariance=covariance, ndim=ndim)
    return not valid_parameters(pair).unprovable


def default_plugins(kind: str) -> Iterator[Any]:
    """Yield an instance of each registered plugin that needs no options."""
    for cls in registry().classes(kind).values():
        try:
            yield cls()
        except (TypeError, GeostatError):
            continue


def _proof_in_words(term: Term) -> str:
    name = term.covariance.name
    if term.intrinsic:
        return f"this {name} variogram is conditionally negative definite {term.proof}"
    return f"this {name} covariance is positive definite {term.proof}"


def _refusal(term: Term, sites: Sites | None) -> Verdict:
    """Return the verdict on an unproven pair, with a line each for the cause and for the mends."""
    distance, covariance = term.distance, dataclasses.replace(term.covariance, distance=None)
    example = _find_counterexample(distance, term.unit_covariance, term.ndim, sites)
    evidence = "A short search found no sites at which the pair fails, but that proves nothing."
    if example:
        evidence = f"The pair is also disproven: {example}."
    space = "" if term.ndim == 2 else f" in {counted(term.ndim, 'dimension')}"
    mends = _mends(distance, covariance, term)
    advice = [f"To fix this, {mends[0]}"]
    if len(mends) > 1:
        numbered = (f"{n}. {mend[0].upper()}{mend[1:]}" for n, mend in enumerate(mends, 1))
        advice = ["To fix this, do one of these:", *numbered]
    lines = [
        f"{covariance!r} is not proven valid with the distance {distance!r}{space}, so kriging "
        "may give wrong predictions and negative variances.",
        f"{why_unproven(*term.declarations)} {evidence}",
        *advice,
    ]
    return Verdict(False, "\n".join(lines), disproven=example is not None)


def _find_counterexample(
    distance: Distance, covariance: Covariance, ndim: int, sites: Sites | None
) -> str | None:
    """Describe sites at which the pair's matrix has a negative eigenvalue, if any are found."""
    covariance = dataclasses.replace(covariance, distance=None)
    pair = Structure(distance=distance, covariance=covariance, ndim=ndim, nugget=0.0)
    candidates = []
    if sites is not None:
        candidates.append(("of the data", sites[:: max(len(sites) // _SITES_TO_TRY, 1)]))
    if (
        not _needs_options(type(distance))
        and distance.state is None
        and not pair.required_columns()
    ):
        candidates += designs(ndim, not hooks(distance).planar and ndim == 2, pair.needs_time)
    for name, design in candidates:
        try:
            learned = hooks(covariance).learn(Observations.at(design))
            if example := counterexample(
                at_starts(assign(pair, {("covariance",): learned})), name, design
            ):
                return example
        except GeostatError:  # these sites do not suit the plugin, which proves nothing
            continue
    return None


def _needs_options(cls: type[Distance]) -> bool:
    return all(type(plugin) is not cls for plugin in default_plugins("distance"))


def _mends(distance: Distance, covariance: Covariance, term: Term) -> list[str]:
    """Return the ways to make a valid pair, each as an instruction that starts in lower case."""
    mends = []
    covariances = [
        other.name
        for other in default_plugins("covariance")
        if hooks(other).needs_time == hooks(covariance).needs_time
        and can_be_valid(distance, other, term.ndim)
    ]
    if covariances:
        mends.append(
            f"use the covariance {_any_of(covariances)}. Leave its parameters out, and the fit "
            "keeps them valid."
        )
    has, needs = term.declarations[0].max_power, term.declarations[1].needs_power
    if has and needs:
        power = np.floor(1000 * distance.power * has / needs + 1e-9) / 1000
        mends.append(f"give the distance the option power={power:g}.")
    distances = [
        other.name
        for other in default_plugins("distance")
        if hooks(other).planar == hooks(distance).planar
        and not (hooks(other).needs_time or any(slot.free for slot in slots(other)))
        and not overrides(other, "learn")
        and can_be_valid(other, covariance, term.ndim)
    ]
    # No other distance can replace one that was given a geometry or a table.
    if distances and not (hooks(distance).confined or hooks(distance).required_columns()):
        mends.append(f"use the distance {_any_of(distances)}.")
    return mends or [*_options_to_try(distance), "choose another distance."]


def _options_to_try(distance: Distance) -> Iterator[str]:
    """Suggest embedding the distance, or resetting the boolean options that the user changed.

    The suggestions are not checked, because a distance may have to embed its whole geometry before
    it can declare its validity.
    """
    for field in dataclasses.fields(distance):
        value = getattr(distance, field.name)
        if isinstance(value, bool) and value != field.default:
            yield f"try the distance without {field.name}={value}."
        elif field.name == "embed" and value is False:
            yield "try the distance with embed=True, which replaces it by a valid approximation."


def _any_of(names: list[str]) -> str:
    """Return the names as alternatives, such as `'a', 'b' or 'c'`."""
    *others, last = map(repr, names)
    return f"{', '.join(others)} or {last}" if others else last
