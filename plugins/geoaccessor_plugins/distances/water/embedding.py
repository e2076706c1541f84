"""The water as a domain to embed, and the links by which points find its landmarks."""

import numpy as np
import shapely

from geoaccessor_plugins._typing import Array
from geoaccessor_plugins.distances._embedding.atlas import Atlas
from geoaccessor_plugins.distances._embedding.domain import Domain
from geoaccessor_plugins.distances._embedding.graphs import Links
from geoaccessor_plugins.distances.water import globe
from geoaccessor_plugins.distances.water.mesh import Mesh, Spots
from geoaccessor_plugins.distances.water.routes import Routes
from geoaccessor_plugins.distances.water.zones import Zones


def domain_of(
    routes: Routes, polygons: Array, counts: Array, zones: Zones, ndim: int | None
) -> Domain:
    """Return the domain in which each body of water is embedded.

    Each body has up to its entry of `counts` as landmarks, plus extra ones for the `zones`.
    """
    nodes = routes.nodes()
    parts = routes.mesh.parts_at(nodes.homes)
    # A relay on the shore represents half as much water as a point of the lattice does.
    shares = np.append(routes.relays / 2, np.ones(len(routes.lattice.xy)))
    detail = routes.spacing[parts] / zones.spacing_at(nodes.xy, routes.spacing[parts])
    masses = shares * np.square(routes.spacing[parts] / detail)
    # Add a landmark for every five relays that the zones add.
    counts = counts + np.bincount(parts, shares * (1 - detail**-2)).astype(int) // 5
    spacing, on_globe = routes.spacing, routes.mesh.on_globe
    if on_globe:
        masses *= np.cos(np.radians(nodes.xy[:, 1])).clip(1e-3)
        masses[np.flatnonzero(routes.mesh.seam)] *= 1e-3
        spacing = spacing * globe.DEGREE
    # A convex body of water needs no embedding. Convexity is tested by the perimeter and not by the
    # area, because a thin levee has hardly any area.
    flat = shapely.length(polygons) <= (1 + 1e-5) * shapely.length(shapely.convex_hull(polygons))
    return Domain(
        graph=routes.graph,
        positions=routes.mesh.positions(nodes.xy),
        parts=parts,
        masses=masses,
        costs=np.ones(len(parts)),
        detail=detail,
        counts=np.where(flat & (ndim != 1 and not on_globe), 0, counts),
        spacing=spacing,
        covers_an_area=True,
        surveyed=np.ones(len(parts), bool),
    )


def links_to_landmarks(mesh: Mesh, lattice: Spots, atlas: Atlas, spots: Spots) -> Links:
    """Link points in the water to the nodes through which they reach their nearby landmarks.

    Those are the landmarks that a point sees, and the corners of the shore behind which others may
    lie. The atlas numbers the points of the `lattice` after the vertices of the mesh.
    """
    vertices, ashore = len(mesh.xy), mesh.seam  # Paths across the seam go through its vertices.
    ashore[atlas.nodes[atlas.nodes < vertices]] = True
    afloat = atlas.nodes[atlas.nodes >= vertices]
    radii = mesh.radii(spots.xy, atlas.reach[mesh.parts_at(spots.homes)])
    links = mesh.links(spots, radii, ashore, mesh.corners(), lattice.take(afloat - vertices))
    return links._replace(ends=np.append(np.arange(vertices), afloat).astype(np.int32)[links.ends])
