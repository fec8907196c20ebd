"""Closed-form integrals over facets: the near field of potentials, and the 2D back end of the Calderón operators."""

import functools
from collections.abc import Sequence

import numpy as np

from ..geometry import simplex
from ..geometry.quadrature import gauss
from ..support.arrays import Array, offsets
from ..support.native import library
from .spaces import BoundarySpaces

# Distances from a facet (in half-lengths of a segment, or in edges of a triangle), and degrees that suffice there
_RULES = {2: ((200.0, 5), (30.0, 7), (8.0, 11), (2.9, 15)), 3: ((40.0, 4), (15.0, 5))}


@functools.cache
def _rules(dim: int, degree: int) -> tuple[int, Array, Array, Array]:
    rules = [np.column_stack(gauss(dim - 1, exact + (degree + 1 if dim == 2 else 0))) for _, exact in _RULES[dim]]
    reach = np.array([distance for distance, _ in _RULES[dim]])
    return len(rules), offsets(np.array([len(rule) for rule in rules])), reach, np.vstack(rules)


def segment_blocks(spaces: BoundarySpaces, rows: Array, starts: Array, columns: Array) -> tuple[Array, Array]:
    """Galerkin blocks of V and K in Legendre bases, between each facet in `rows` and its `columns`."""
    boundary, tests, trials = spaces.boundary, spaces.flux_width, spaces.trace_width
    single, double = np.zeros((len(columns), tests, tests)), np.zeros((len(columns), tests, trials))
    mesh = (boundary.corners, boundary.orientation, tests, trials)
    library("bem/integrals.c", DIM=2).call(
        "galerkin", *_rules(2, spaces.trace_degree), *mesh, len(rows), rows, starts, columns, single, double
    )
    return single, double


class NearField:
    """Potentials of densities, given by their Legendre coefficients, summed over listed facets."""

    def __init__(self, spaces: BoundarySpaces, densities: Sequence[Array]) -> None:
        self._spaces, boundary = spaces, spaces.boundary
        self._densities = np.zeros((len(boundary), len(densities), spaces.trace_width))
        for channel, density in enumerate(densities):
            self._densities[:, channel, : density.size // len(boundary)] = density.reshape(len(boundary), -1)
        if boundary.dim == 3:
            self._densities = self._densities @ simplex.legendre(1, np.eye(3)).T

    def add(self, values: Array, points: Array, homes: Array | None, starts: Array, facets: Array) -> None:
        """Add to `values` at (item, point, axis) points; see near_field in integrals.c."""
        spaces, boundary = self._spaces, self._spaces.boundary
        mesh = (*_rules(boundary.dim, spaces.trace_degree), boundary.corners, boundary.normals)
        densities = (*self._densities.shape[1:], self._densities)
        library("bem/integrals.c", DIM=boundary.dim).call(
            "near_field", *mesh, *densities, *points.shape[:2], points, homes, starts, facets, values
        )
