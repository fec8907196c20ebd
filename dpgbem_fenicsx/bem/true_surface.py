"""The gap between curved facets and the true surface of the body.

It is tiny, but it may be wider than a layer. So data, exact solutions and probes are read at the matching point of the
true body: the same place along the surface, and the same depth.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ..geometry import simplex
from ..geometry.domain import Snap, snapped
from ..geometry.mapping import SimplexMap
from ..geometry.nearest import Locator
from ..support.arrays import Array
from ..support.parallel import Comm, even_share, gather_all, together
from .boundary import Boundary

_FEW_FACETS = 500  # these are large, and need a higher degree to follow their gap


@dataclass(frozen=True)
class TrueSurface:
    """Whole on every rank, and in the user's units.

    Attributes:
        gaps: From each point of each facet to the true surface.
        depth: Points that lie deeper than this are left as they are.
    """

    boundary: Boundary
    gaps: SimplexMap
    depth: float

    @functools.cached_property
    def widest(self) -> float:
        return float(np.abs(self.gaps.nodes).max())

    @functools.cached_property
    def _locator(self) -> Locator:
        return self.boundary.locator()

    def onto_mesh(self, points: Array) -> Array:
        """The points (point, axis) of the mesh that match those of the true body."""
        facets, coordinates, _ = self._locator(points[:, None], self.depth + 10 * self.widest)
        near, moved = facets[:, 0] >= 0, points.copy()
        moved[near] -= self.gaps.take(facets[near, 0]).points(coordinates[near])[:, 0]
        return moved


def true_surface(comm: Comm, boundary: Boundary, snap: Snap, depth: float) -> TrueSurface | None:
    """None if the true surface is not known, or the facets are flat or exact. Collective."""
    if snap is None or boundary.nodes is None:
        return None
    facets = boundary.mapping.take(even_share(comm, len(boundary)))
    degree = facets.degree + (6 if len(boundary) <= _FEW_FACETS else 2)
    points = boundary.physical(facets.points(simplex.lattice(facets.dim, degree)))
    with together(comm):
        gaps = snapped(snap, points.reshape(-1, boundary.dim)).reshape(points.shape) - points
    surface = TrueSurface(boundary, SimplexMap(facets.dim, gather_all(comm, gaps)), depth)
    return surface if surface.widest > 1e-14 * boundary.unit else None
