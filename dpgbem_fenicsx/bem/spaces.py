"""Boundary elements: continuous traces g, and discontinuous fluxes φ."""

import functools

import numpy as np
import scipy.sparse as sp

from ..geometry import simplex
from ..geometry.quadrature import gauss
from ..support.arrays import Array
from .boundary import Boundary


def boundary_degree(dim: int, degree: int) -> tuple[int, int]:
    """The degrees of g and φ that go with fields of a degree. On surfaces, bempp-cl's spaces end at 1."""
    return (degree + 1, degree) if dim == 2 else (1, min(degree, 1))


class BoundarySpaces:
    """The two spaces, and the sparse maps between them.

    A flux is a vector of `simplex.legendre` coefficients, facet by facet. A trace has its values at the vertices,
    then the coefficients of `simplex.hierarchical_lagrange` within each facet.
    """

    def __init__(self, boundary: Boundary, degree: int) -> None:
        self.boundary, self.degree = boundary, degree
        self.trace_degree, self.flux_degree = boundary_degree(boundary.dim, degree)
        count, dim = len(boundary), boundary.dim
        self.trace_width = simplex.polynomial_count(dim - 1, self.trace_degree)
        self.flux_width = simplex.polynomial_count(dim - 1, self.flux_degree)
        inner = np.arange(count * (self.trace_width - dim)).reshape(count, -1)
        self.trace_dofs = np.hstack([boundary.facets, len(boundary.points) + inner])
        self.trace_size = len(boundary.points) + inner.size
        self.flux_size = count * self.flux_width
        self.flux_mass = np.repeat(boundary.areas, self.flux_width)  # the diagonal of the mass matrix

    def _from_traces(self, blocks: Array) -> sp.csr_array:
        """The sparse matrix with one block (facet, row, trace function) for each facet."""
        count, height, width = blocks.shape
        columns = np.repeat(self.trace_dofs, height, axis=0).ravel()
        starts = np.arange(count * height + 1) * width
        return sp.csr_array((blocks.ravel().copy(), columns, starts), shape=(count * height, self.trace_size))

    @functools.cached_property
    def shape_coefficients(self) -> Array:
        """(derivative, Legendre function, trace function): each trace function and its reference derivatives."""
        dim = self.boundary.dim - 1
        points, weights = gauss(dim, 2 * self.trace_degree)
        shapes = simplex.hierarchical_lagrange(dim, self.trace_degree, points)
        coefficients = (simplex.legendre(self.trace_degree, points).T * weights) @ shapes
        return np.where(np.abs(coefficients) > 1e-13, coefficients, 0)

    @functools.cached_property
    def embedding(self) -> sp.csr_array:
        """A trace → its Legendre coefficients."""
        values = self.shape_coefficients[0]
        return self._from_traces(np.broadcast_to(values, (len(self.boundary), *values.shape)))

    @functools.cached_property
    def mixed_mass(self) -> sp.csr_array:
        """M = ⟨g, ψ⟩, with a row for each flux function ψ."""
        return self._from_traces(self.boundary.areas[:, None, None] * self.shape_coefficients[0, : self.flux_width])

    @functools.cached_property
    def curls(self) -> list[sp.csr_array]:
        """A trace → the components of n × ∇g, as fluxes. In 2D there is one: the tangential derivative."""
        boundary = self.boundary
        edges = boundary.corners[:, 1:] - boundary.corners[:, :1]
        # n × ∇ξ for each reference coordinate ξ, times the facet's signed size
        turned = np.ones((len(boundary), 1, 1)) if boundary.dim == 2 else edges[:, ::-1] * [[0.5], [-0.5]]
        turned = turned * (boundary.orientation / boundary.areas)[:, None, None]
        derivatives = self.shape_coefficients[1:, : self.flux_width]
        return [self._from_traces(block) for block in np.einsum("fai,akj->ifkj", turned, derivatives)]

    def trace_mass(self) -> sp.csr_array:
        return self.embedding.T @ sp.diags_array(np.repeat(self.boundary.areas, self.trace_width)) @ self.embedding

    def trace_stiffness(self) -> sp.csr_array:
        """The Laplace–Beltrami matrix."""
        return sum(curl.T @ sp.diags_array(self.flux_mass) @ curl for curl in self.curls)

    def constant_trace(self) -> Array:
        return (np.arange(self.trace_size) < len(self.boundary.points)).astype(float)

    def constant_flux(self, values: Array | float = 1.0) -> Array:
        """The flux with one value on each facet."""
        flux = np.zeros((len(self.boundary), self.flux_width))
        flux[:, 0] = values
        return flux.ravel()

    def facet_integrals(self, flux: Array) -> Array:
        return flux[:: self.flux_width] * self.boundary.areas
