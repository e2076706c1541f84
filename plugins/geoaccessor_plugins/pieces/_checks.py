"""A formula is valid only if each piece is of the right family."""

from typing import Any

import geoaccessor as ga


def require_pieces(holder: ga.Component, **families: type) -> None:
    for option, family in families.items():
        given: Any = getattr(holder, option)
        if not isinstance(given, family):
            raise ga.InvalidModelError(
                f"{option} of {holder.name} must be a {family.__name__} piece from "
                f"geoaccessor_plugins.pieces, not {given!r}."
            )
