"""What plugins declare about themselves, and the one rule that pairs them."""

import math
from dataclasses import dataclass

from geoaccessor.common.errors import counted

# Lets an estimate sit on the edge of the valid region in spite of round-off.
_SLACK = 1 + 4e-16


@dataclass(frozen=True, kw_only=True)
class DistanceValidity:
    """What is proven of a distance `d`, as `Distance.validity` returns it.

    Set every attribute that a theorem supports. The default claims nothing.

    Attributes
    ----------
    max_power
        The largest `p` for which `d**p` is conditionally negative definite. It is 1 for city
        blocks, great circles and paths on a tree, which are said to be of negative type. A
        covariance is valid with `d` if its `needs_power` is at most this.
    euclidean_dim
        If `d` is the straight-line distance between points in some space, the dimension of that
        space. This implies a `max_power` of 2.
    sphere_radius
        If `d` is the great-circle distance on a sphere, the radius of that sphere.
    stream
        Whether `d` is the length along a branching stream that drains one way. The plugin must then
        define `along_flow`.
    """

    max_power: float | None = None
    euclidean_dim: int | None = None
    sphere_radius: float | None = None
    stream: bool = False

    def __str__(self) -> str:
        claims = {
            "d^p is conditionally negative definite up to p = {:.6g}": self.max_power or None,
            "Euclidean in {} dimensions": self.euclidean_dim,
            "the geodesic of a sphere": self.sphere_radius,
            "the length along a stream": self.stream or None,
        }
        return _listed(claims)


@dataclass(frozen=True, kw_only=True)
class CovarianceValidity:
    """What is proven of a covariance, as `Covariance.validity` returns it.

    Set every attribute that a theorem supports. The default claims nothing.

    Attributes
    ----------
    needs_power
        A power `p` for which the covariance is a completely monotone function of `d**p`, where `d`
        is the distance. It is 1 for the exponential, and 2 for the Gaussian. The covariance is then
        valid with every distance whose `max_power` is at least `p`.
    max_dim
        The largest dimension in which the covariance is valid with the Euclidean distance. It may
        be `math.inf`.
    on_sphere
        Whether the covariance is valid with the great-circle distance.
    min_radius
        With `on_sphere`, the radius of the smallest sphere on which the covariance is valid.
    intrinsic
        Whether the model is a variogram without a sill. `between` must then return minus the
        semivariance.
    on_stream
        Whether this is the covariance of a moving average along a stream (Ver Hoef and Peterson
        2010).
    ignores_distance
        Whether the covariance is a positive definite function of its `features` alone. It is then
        valid with every distance.
    """

    needs_power: float | None = None
    max_dim: float | None = None
    on_sphere: bool = False
    min_radius: float = 0.0
    intrinsic: bool = False
    on_stream: bool = False
    ignores_distance: bool = False

    def __str__(self) -> str:
        unlimited = self.max_dim == math.inf
        dimensions = "of any dimension" if unlimited else "up to {:g} dimensions"
        limit = " while its support is at most half way round" if self.min_radius else ""
        claims = {
            "valid where d^{:.6g} is conditionally negative definite": self.needs_power,
            f"valid in Euclidean space {dimensions}": self.max_dim,
            f"valid on the sphere{limit}": self.on_sphere or None,
            "valid along a stream": self.on_stream or None,
            "valid with any distance": self.ignores_distance or None,
        }
        return _listed(claims)


@dataclass(frozen=True)
class Verdict:
    """Whether a covariance is proven valid with a distance.

    In a condition, a verdict counts as true if it is `valid`. Printing it shows the `reason`.

    Attributes
    ----------
    valid
        Whether the pair is proven valid. If parameters are left to estimate, it is enough that the
        pair is valid for some of their values.
    reason
        Why the pair is valid, or else why it is not proven and which choices would work.
    disproven
        Whether sites were found at which the covariance matrix is not positive definite. A pair may
        be neither proven nor disproven.
    """

    valid: bool
    reason: str
    disproven: bool = False

    def __bool__(self) -> bool:
        return self.valid

    def __str__(self) -> str:
        return self.reason


def raised(distance: DistanceValidity, power: float) -> DistanceValidity:
    """Return what remains proven of a distance once it is raised to `power`."""
    max_power = 2.0 if distance.euclidean_dim is not None else distance.max_power
    if power == 1:
        return DistanceValidity(**{**vars(distance), "max_power": max_power})
    return DistanceValidity(max_power=max_power / power if max_power else None)


def proof(distance: DistanceValidity, covariance: CovarianceValidity) -> str | None:
    """Say with which distances the covariance is valid, or return None if no theorem covers it.

    The text completes the sentence "The covariance is positive definite ...". The first rule is
    Schoenberg's theorem: a completely monotone function of a conditionally negative definite
    function is positive definite.
    """
    needs, has = covariance.needs_power, distance.max_power
    dim, max_dim = distance.euclidean_dim, covariance.max_dim
    radius = distance.sphere_radius
    if covariance.ignores_distance:
        return "with any distance, because it does not depend on the distance"
    if needs is not None and has is not None and needs <= has * _SLACK:
        if dim is not None:
            return "with any Euclidean distance"
        return (
            f"with this distance, by Schoenberg's theorem (the power {needs:.6g} of the distance "
            f"must be conditionally negative definite, and every power up to {has:.6g} is)"
        )
    if dim is not None and max_dim is not None and dim <= max_dim:
        return f"with any distance that is Euclidean in {counted(dim, 'dimension')}, as this one is"
    if radius is not None and covariance.on_sphere and covariance.min_radius <= radius:
        return "with the great-circle distance on this sphere"
    if distance.stream and covariance.on_stream:
        return "along a stream, because it is the covariance of a moving average"
    return None


def why_unproven(distance: DistanceValidity, covariance: CovarianceValidity) -> str:
    """Return a sentence that says in plain words why `proof` finds no theorem for a pair."""
    needs, has = covariance.needs_power, distance.max_power
    dim, max_dim = distance.euclidean_dim, covariance.max_dim
    if distance == DistanceValidity():
        return "No covariance is known to be safe with this distance."
    if dim is not None and max_dim is not None:
        return (
            f"The covariance is valid in at most {max_dim:g} dimensions, and this distance is a "
            f"straight line in {dim}."
        )
    if distance.sphere_radius is not None and covariance.on_sphere:
        return "The covariance's range is too long for a sphere of this size."
    if needs is not None and has is not None:
        return "The covariance is too smooth for this distance."
    accepted = {
        "straight-line distances": max_dim is not None,
        "distances of negative type": needs is not None,
        "great circles": covariance.on_sphere,
        "distances along a stream": covariance.on_stream,
    }
    if kinds := " or ".join(kind for kind, is_accepted in accepted.items() if is_accepted):
        return f"The covariance is known to be safe only with {kinds}."
    return "The covariance's plugin does not declare with which distances it is valid."


def _listed(claims: dict[str, float | None]) -> str:
    """Join the claims that have a value, with the value filled in."""
    made = [text.format(value) for text, value in claims.items() if value is not None]
    return "; ".join(made) or "nothing is proven"
