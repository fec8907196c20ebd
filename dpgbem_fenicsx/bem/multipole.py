"""The far field of densities on the boundary, by the fast multipole method."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..geometry import simplex
from ..geometry.quadrature import Rule, gauss
from ..support.arrays import Array
from ..support.native import library
from ..support.parallel import Comm
from .boundary import Boundary
from .clusters import Tree, interactions
from .spaces import BoundarySpaces

VALUE = -1  # in place of an axis: the potential itself


class _Tuning(NamedTuple):
    leaf_size: int
    opening: float  # see clusters.interactions; odd values avoid ties on structured meshes
    clearance: float
    damping: float  # truncation errors fall like (damping · opening)^order; measured, as the bound is far too high
    most_order: int  # the array sizes in multipole.c


_TUNING = {2: _Tuning(12, 0.5013, 2.013, 0.9, 48), 3: _Tuning(18, 0.6213, 2.513, 0.62, 24)}


def default_tolerance(dim: int) -> float:
    return 1e-12 if dim == 2 else 1e-7


def facet_tree(boundary: Boundary) -> Tree:
    return Tree(boundary.corners, _TUNING[boundary.dim].leaf_size)


def far_rule(spaces: BoundarySpaces, tolerance: float) -> Rule:
    """The rule that turns a density on a facet into point charges."""
    dim = spaces.boundary.dim
    digits = -math.log10(tolerance)
    return gauss(dim - 1, spaces.trace_degree + (round(1.2 * digits) if dim == 2 else max(round(digits) - 2, 1)))


class FarField:
    """Potentials at target points due to the facets that are far from them.

    Each rank takes the moments of its share of the facets, and evaluates in its share of the target leaves.

    Args:
        targets: A tree whose items each hold the same number of points.
        points: (item, point, axis) for the items of this rank's target leaves, in the tree's order.
    """

    def __init__(
        self, comm: Comm, spaces: BoundarySpaces, sources: Tree, targets: Tree, points: Array, tolerance: float
    ) -> None:
        dim = spaces.boundary.dim
        self._comm, self._spaces, self._tolerance = comm, spaces, tolerance
        self._sources, self._targets, self._points = sources, targets, np.ascontiguousarray(points)
        self._tuning = tuning = _TUNING[dim]
        self._order = min(1 + math.ceil(math.log(tolerance, tuning.damping * tuning.opening)), tuning.most_order)
        self._library = library("bem/multipole.c", DIM=dim)
        self._rule = far_rule(spaces, tolerance)
        self._facets = sources.items(sources.share(comm))
        self._charges_at = self._rule.points @ spaces.boundary.corners[self._facets]
        self._basis = simplex.legendre(spaces.trace_degree, self._rule.points) * self._rule.weights[:, None]
        self.pairs = interactions(targets, sources, targets.share(comm), tuning.opening, tuning.clearance)
        self._any_far = comm.allreduce(len(self.pairs.far)) > 0

    def __call__(self, fluxes: Sequence[Array], trace: Array | None, outputs: Sequence[tuple[int, int]]) -> Array:
        """Single layers of `fluxes`, the first plus the double layer of `trace`. Collective.

        Returns (item, point, output), where an output is the number of a flux, and an axis or VALUE.
        """
        items, per_item, dim = self._points.shape
        values = np.zeros((items, per_item, len(outputs)))
        if not self._any_far:
            return values
        order, channels, targets, sources = self._order, len(fluxes), self._targets, self._sources
        moments = self._moments(fluxes, trace)
        local = np.zeros((2 * targets.leaves, *moments.shape[1:]))
        leaves = targets.share(self._comm)
        accuracy = (self._tolerance, self._tuning.damping)
        tree = (2 * targets.leaves, targets.above(leaves), targets.centres, targets.radii)
        lists = (self.pairs.far_starts, self.pairs.far, sources.centres, sources.radii)
        self._library.call("downward", order, channels, *accuracy, *tree, *lists, moments, local)
        wanted = (len(outputs), np.array(outputs, dtype=np.int64))
        at = (*_leaf_arguments(targets, leaves, per_item), self._points)
        self._library.call("leaf_values", order, channels, *wanted, *at, local[targets.leaves + leaves.start :], values)
        return values / (2 * (dim - 1) * np.pi)

    def _moments(self, fluxes: Sequence[Array], trace: Array | None) -> Array:
        boundary, tree, facets = self._spaces.boundary, self._sources, self._facets

        def charges(density: Array) -> Array:
            coefficients = density.reshape(len(boundary), -1)[facets] * boundary.areas[facets, None]
            return coefficients @ self._basis[:, : coefficients.shape[1]].T

        columns = [charges(flux) for flux in fluxes]
        if trace is not None:
            columns += list(charges(self._spaces.embedding @ trace) * boundary.normals[facets].T[:, :, None])
        order, leaves = self._order, tree.share(self._comm)
        moments = np.zeros((2 * tree.leaves, len(fluxes), (order + 1) ** (boundary.dim - 1), 2))
        at = (*_leaf_arguments(tree, leaves, len(self._rule.weights)), self._charges_at, np.stack(columns, axis=2))
        mine = moments[tree.leaves + leaves.start :]
        self._library.call("leaf_moments", order, len(fluxes), int(trace is not None), *at, mine)
        clusters = (2 * tree.leaves, tree.above(leaves), tree.centres, tree.radii)
        self._library.call("upward", order, len(fluxes), *clusters, moments)
        self._comm.Allreduce(MPI.IN_PLACE, moments)
        return moments


def _leaf_arguments(tree: Tree, leaves: slice, per_item: int) -> tuple[int, Array, Array, Array]:
    first = tree.leaves + leaves.start
    starts = (tree.starts[leaves.start :] - tree.starts[leaves.start]) * per_item
    return leaves.stop - leaves.start, tree.centres[first:], tree.radii[first:], starts
