"""Refuses boundaries on which the exterior problem has no meaning."""

import numpy as np

from ..geometry import simplex
from ..support.arrays import Array, connected_components
from ..support.errors import InputError, place
from .boundary import Boundary


def check_surface(boundary: Boundary) -> None:
    def where(vertices: Array) -> str:
        return place(boundary.physical(boundary.points[vertices].mean(axis=0)))

    # Twins are far closer to each other than to the vertices that they share a facet with.
    spacing = np.full(len(boundary.points), np.inf)
    np.minimum.at(spacing, boundary.facets, simplex.edge_lengths(boundary.corners).min(axis=1)[:, None])
    order = np.argsort(boundary.points @ np.array([1, np.pi / 4, np.e / 5])[: boundary.dim])
    for step in (1, 2, 3):
        first, second = order[:-step], order[step:]
        gaps = np.linalg.norm(boundary.points[first] - boundary.points[second], axis=1)
        for twin in first[gaps < 1e-7 * np.minimum(spacing[first], spacing[second])][:1]:
            raise InputError(f"The mesh has a crack: two nodes lie at {where(twin[None])}. Merge duplicate nodes.")

    ridges, index = boundary.ridges
    pinched = [ridges[ridge] for ridge in np.flatnonzero(np.bincount(index.ravel()) != 2)[:1]]
    if not pinched and boundary.dim == 3:
        pinched = [vertex[None] for vertex in _pinched_vertices(boundary)[:1]]
    if pinched:
        raise InputError(
            f"The boundary is not a manifold at {where(pinched[0])}: parts of the body touch there without "
            "sharing a facet, or the mesh has a hanging node."
        )
    for ridge in ridges[boundary.bends > np.pi - 1e-6][:1]:
        raise InputError(f"The mesh has a crack: its boundary folds back on itself at {where(ridge)}.")


def _pinched_vertices(boundary: Boundary) -> Array:
    """Vertices around which the triangles form more than one fan."""
    # Join the two triangle corners that meet at each end of each edge.
    sides = np.argsort(boundary.ridges[1].ravel(), kind="stable").reshape(-1, 2)
    ends = 3 * (sides // 3)[..., None] + simplex.subsimplices(2, 1)[sides % 3]
    fans = np.unique(connected_components(boundary.facets.size, ends[:, 0].ravel(), ends[:, 1].ravel()))
    return np.flatnonzero(np.bincount(boundary.facets.ravel()[fans]) > 1)
