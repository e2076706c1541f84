"""The named pieces from which `gneiting`, `porcu`, `bernstein` and `convolution` are built.

Their parameters follow the usual rule: a number fixes one, and one left out is estimated.
Subclass `CompletelyMonotone`, `Bernstein` or `Laplace` to add a piece.
"""

from geoaccessor_plugins.pieces.bernstein import Bernstein, Logarithm, Power, Saturating, Shifted
from geoaccessor_plugins.pieces.laplace import Independent, Joint, Laplace
from geoaccessor_plugins.pieces.monotone import (
    CompletelyMonotone,
    Composed,
    Frechet,
    Gamma,
    Matern,
    Stable,
)

__all__ = [
    "Bernstein", "CompletelyMonotone", "Composed", "Frechet", "Gamma", "Independent", "Joint",
    "Laplace", "Logarithm", "Matern", "Power", "Saturating", "Shifted", "Stable",
]  # fmt: skip
