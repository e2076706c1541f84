"""The built-in distances. Each has a module or a folder of its own."""

import geoaccessor as ga
from geoaccessor_plugins.distances.alpha_norm import AlphaNorm
from geoaccessor_plugins.distances.anisotropic import Anisotropic
from geoaccessor_plugins.distances.axis import Axis
from geoaccessor_plugins.distances.barrier import Barrier
from geoaccessor_plugins.distances.chordal import Chordal
from geoaccessor_plugins.distances.cost import Cost
from geoaccessor_plugins.distances.covariate import Covariate
from geoaccessor_plugins.distances.deformation import Deformation
from geoaccessor_plugins.distances.euclidean import Euclidean
from geoaccessor_plugins.distances.great_circle import GreatCircle
from geoaccessor_plugins.distances.matrix import Matrix
from geoaccessor_plugins.distances.network import Network, Stream
from geoaccessor_plugins.distances.region import Region
from geoaccessor_plugins.distances.space_time import SpaceTime
from geoaccessor_plugins.distances.time import Time
from geoaccessor_plugins.distances.water import Water

DISTANCES: list[type[ga.Distance]] = [
    Euclidean,
    AlphaNorm,
    Anisotropic,
    Axis,
    GreatCircle,
    Chordal,
    Water,
    Barrier,
    Cost,
    Network,
    Stream,
    Matrix,
    Region,
    Deformation,
    Covariate,
    Time,
    SpaceTime,
]
