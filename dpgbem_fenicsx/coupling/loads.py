"""The data f, u₀ and φ₀ in the discrete spaces and the model problem's units, and what that leaves out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..bem.boundary import Boundary, OwnedFacets
from ..bem.spaces import BoundarySpaces
from ..data.sampling import Sampler, Sites
from ..geometry import simplex
from ..geometry.cells import Cells
from ..geometry.quadrature import RuleChoice, choose_rules, physical_points, project
from ..support.arrays import Array
from ..support.parallel import together, total
from .scaling import Scaling


@dataclass(frozen=True)
class Source:
    """For each cell: the coefficients of Πf, the mean of (f − Πf)², and the quadrature that resolved f."""

    coefficients: Array
    oscillation: Array
    rules: RuleChoice


@dataclass(frozen=True)
class Jumps:
    """u₀ as a trace and φ₀ as a flux, with the mean square of each one's error on each facet."""

    u0: Array
    phi0: Array
    u0_error: Array
    phi0_error: Array


def project_source(cells: Cells, boundary: Boundary, f: Sampler, degree: int, scaling: Scaling) -> Source:
    index = boundary.vertex_index(cells.vertices)
    # Where two layers meet in a corner, they vary along the boundary too.
    ends = ((index >= 0) & boundary.sharp[index]).any(axis=1) & (cells.dim == 2)
    depths = np.where(ends, cells.diameters, 2 * cells.heights.min(axis=1))
    sizes = cells.volumes ** (1 / cells.dim) * cells.dim / cells.extent
    rules = choose_rules(index >= 0, depths, ends, scaling.layer_width, sizes)

    def evaluate(x: Array, batch: Array) -> Array:
        return f(Sites(x, batch, cells.tags[batch])) / scaling.divisor

    with together(cells.comm):
        coefficients, oscillation = project(cells.corners, rules, degree, evaluate)
    # Where polynomials follow f badly, as across a jump, look more closely.
    largest = cells.comm.allreduce(np.abs(coefficients[:, 0]).max(initial=0), MPI.MAX)
    rough = np.flatnonzero(oscillation > (1.013e-3 * largest) ** 2)
    rules.parts[rough] = np.maximum(rules.parts[rough], 5 if cells.dim == 2 else 2)
    with together(cells.comm):
        closer = project(cells.corners, rules, degree, evaluate, rough)
    coefficients[rough], oscillation[rough] = closer[0][rough], closer[1][rough]
    return Source(coefficients, oscillation, rules)


def facet_rules(boundary: Boundary, owned: OwnedFacets, scaling: Scaling) -> RuleChoice:
    """Quadrature for this rank's facets. Along Γ, layers lie at the body's corners and edges."""
    sizes = boundary.sizes[owned.index]
    near, extent = boundary.sharp[boundary.facets[owned.index]], np.linalg.norm(np.ptp(boundary.points, axis=0))
    return choose_rules(
        near, sizes, np.zeros(len(sizes), dtype=bool), scaling.layer_width / scaling.unit, sizes / extent
    )


def discretise_jumps(
    cells: Cells, spaces: BoundarySpaces, owned: OwnedFacets, u0: Sampler, phi0: Sampler, scaling: Scaling, nodal: bool
) -> Jumps:
    """φ₀ is projected. u₀ is interpolated if `nodal`, as in the paper, or else projected on each facet, so that a layer
    at a corner does not spoil the whole facet. Values at shared vertices are averaged."""
    boundary, comm, dim = spaces.boundary, cells.comm, cells.dim
    normals = np.zeros((len(owned.index), 3))
    normals[:, :dim] = boundary.normals[owned.index]
    tags = cells.facet_tags[owned.cell, owned.side]

    def on_facets(datum: Sampler) -> Callable[[Array, Array], Array]:
        return lambda x, batch: datum(Sites(x, owned.cell[batch], tags[batch], normals[batch]))

    def everywhere(values: Array) -> Array:
        whole = np.zeros((len(boundary), *values.shape[1:]))
        whole[owned.index] = values
        return total(comm, whole)

    rules, degree = facet_rules(boundary, owned, scaling), spaces.trace_degree
    with together(comm):
        # A few more degrees show what the spaces leave out.
        projected = [project(owned.corners, rules, degree + 2, on_facets(datum)) for datum in (u0, phi0)]
        local = projected[0][0][:, : spaces.trace_width]
        if nodal and len(local):
            nodes = simplex.barycentric(simplex.lagrange(dim - 1, degree).points)
            values = on_facets(u0)(physical_points(owned.corners, nodes), np.arange(len(local)))
            local = values @ np.linalg.inv(simplex.legendre(degree, nodes)).T
    (trace, trace_rest), (flux, flux_rest) = ([everywhere(part) for part in pair] for pair in projected)

    shapes = everywhere(local) @ np.linalg.inv(spaces.shape_coefficients[0]).T
    dofs = spaces.trace_dofs.ravel()
    discrete = np.bincount(dofs, shapes.ravel()) / np.bincount(dofs)
    trace[:, : spaces.trace_width] -= (spaces.embedding @ discrete).reshape(len(boundary), -1)
    flux_unit = scaling.divisor * scaling.unit
    return Jumps(
        discrete,
        flux[:, : spaces.flux_width].ravel() / flux_unit,
        np.sum(trace**2, axis=1) + trace_rest,
        (np.sum(flux[:, spaces.flux_width :] ** 2, axis=1) + flux_rest) / flux_unit**2,
    )
