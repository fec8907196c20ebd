"""What is known about the error without an exact solution: the estimators, and what they cannot see."""

import math
from dataclasses import dataclass

import numpy as np

from ..bem.boundary import SHARP_BEND, OwnedFacets
from ..bem.spaces import BoundarySpaces
from ..geometry import simplex
from ..geometry.cells import Cells
from ..geometry.domain import INTERIOR, snapped
from ..geometry.quadrature import gauss
from ..support.arrays import Array
from ..support.parallel import together, total
from .loads import Jumps, Source
from .scaling import Scaling

# In cells thicker than this many √ε per degree of û, the test functions no longer see a layer.
_THICK = 4.013


@dataclass(frozen=True)
class Squares:
    """Squared error contributions of this rank's cells and of all boundary facets."""

    cells: Array
    facets: Array

    def __add__(self, other: "Squares") -> "Squares":
        return Squares(self.cells + other.cells, self.facets + other.facets)

    def norm(self, cells: Cells) -> float:
        return math.sqrt(cells.comm.allreduce(float(self.cells.sum())) + self.facets.sum())


def facet_weights(norm: str, spaces: BoundarySpaces, scaling: Scaling) -> Array | float:
    """The factor of h ‖∇w‖², and of like terms on Γ, in the chosen norm."""
    if norm == "fields":
        # An error e in a trace of degree k adds ‖e‖² + √ε |e|²_½ to the fields' squared error,
        # and ‖e‖² ≈ h |e|²_½ / (k + 1)².
        return np.minimum(spaces.boundary.sizes / (spaces.trace_degree + 1) ** 2 + math.sqrt(scaling.eps), 1.0)
    return scaling.exterior_weight if norm == "energy" else 1.0


def data_squares(
    cells: Cells, source: Source, spaces: BoundarySpaces, jumps: Jumps, norm: str, scaling: Scaling
) -> Squares:
    """The effect of discretising the data."""
    # ‖v − √ε Δv‖ ≲ ε^−¼ ‖v‖_V
    inside = source.oscillation * cells.volumes / scaling.unit**cells.dim / math.sqrt(scaling.eps)
    h = spaces.boundary.sizes
    # On the scale h the two sides act like conductances. An error in φ₀ moves both traces by itself over their sum,
    # and one in u₀ goes mostly to the side that conducts less.
    interior, exterior = scaling.eps / h + math.sqrt(scaling.eps * scaling.reaction), scaling.kappa / h
    u0_error = (spaces.trace_degree + 1) ** 2 * jumps.u0_error
    on_boundary = facet_weights("fields", spaces, scaling) * (exterior**2 * u0_error + jumps.phi0_error)
    on_boundary += facet_weights(norm, spaces, scaling) * (interior**2 * u0_error + jumps.phi0_error)
    return Squares(inside, on_boundary / (interior + exterior) ** 2 * spaces.boundary.areas / h)


def shape_squares(
    cells: Cells, spaces: BoundarySpaces, outer: Array, cauchy: Array, norm: str, scaling: Scaling
) -> Squares:
    """The effect of flat facets on a body whose curved shape is known.

    Moving Γ by a fraction of the body's size changes the solution on both sides by about that fraction.
    """
    boundary = spaces.boundary
    centres = boundary.physical(boundary.corners.mean(axis=1))
    with together(cells.comm):
        gaps = np.linalg.norm(snapped(cells.domain.snap, centres) - centres, axis=1) / (cells.extent / 4)
    inside, outside = (each[spaces.trace_size :: spaces.flux_width] for each in (outer, cauchy))
    # The squared amplitude of a layer is ε (∂ₙu)².
    squares = (scaling.kappa * inside) ** 2 / scaling.eps + facet_weights(norm, spaces, scaling) * outside**2
    return Squares(np.zeros(cells.count), gaps**2 * squares * boundary.areas)


def hidden_layer_squares(
    cells: Cells,
    fields: Array,
    source: Source,
    spaces: BoundarySpaces,
    owned: OwnedFacets,
    outer: Array,
    source_degree: int,
    scaling: Scaling,
) -> Squares:
    """Layers that are too thin for the mesh. One of amplitude A along a facet F has the squared norm A² |F|.

    Away from layers u ≈ f, so A is the jump of f across a facet, or the gap between f and û on Γ.
    """
    dim, boundary = cells.dim, spaces.boundary
    reach = _THICK * (spaces.degree + 1) * scaling.layer_width
    thick = cells.heights > reach
    hidden = Squares(np.zeros(cells.count), np.zeros(len(boundary)))
    if cells.comm.allreduce(int((cells.diameters > reach).sum())) == 0:
        return hidden
    facets = simplex.subsimplices(dim, dim - 1)
    areas = cells.facet_areas / scaling.unit ** (dim - 1)

    def basis_on_facets(degree: int, points: Array) -> Array:
        return np.array([simplex.legendre(degree, simplex.on_subsimplex(dim, facet, points)) for facet in facets])

    points, weights = gauss(dim - 1, 2)
    basis = basis_on_facets(source_degree, points)
    for point, weight in enumerate(weights):
        f = source.coefficients @ basis[:, point].T
        half_jump = f - cells.sum_over_cells(dim - 1, f) / 2
        hidden.cells[:] += weight * np.sum(half_jump**2 * areas * (thick & (cells.facet_tags == INTERIOR)), axis=1)
    # A jump of f within a cell leaves about a twentieth of its square in the oscillation.
    hidden.cells[:] += thick.all(axis=1) * 10 * source.oscillation * areas.max(axis=1)

    points, weights = gauss(dim - 1, 2 * spaces.trace_degree)
    legendre = simplex.legendre(spaces.trace_degree, points)
    trace = (spaces.embedding @ outer[: spaces.trace_size]).reshape(len(boundary), -1)[owned.index] @ legendre.T
    flux = outer[spaces.trace_size :].reshape(len(boundary), -1)[owned.index] @ legendre[:, : spaces.flux_width].T
    f = np.einsum("fk,fpk->fp", source.coefficients[owned.cell], basis_on_facets(source_degree, points)[owned.side])
    values = np.einsum("fik,fpk->ifp", fields[owned.cell], basis_on_facets(spaces.degree, points)[owned.side])
    sigma = np.einsum("ifp,fi->fp", values[1:-1], boundary.normals[owned.index])
    smooth = (f + scaling.eps**0.75 * values[-1]) / scaling.reaction  # u without the layer
    # A layer also carries the flux √ε A, which the cell's own σ then lacks.
    slope = scaling.kappa / math.sqrt(scaling.eps) * flux - scaling.eps**0.25 * sigma
    amplitudes = np.maximum((trace - smooth) ** 2 @ weights, slope**2 @ weights)
    np.add.at(hidden.cells, owned.cell, amplitudes * (areas * thick)[owned.cell, owned.side])

    # Where Γ bends, the layer changes within √ε along it.
    ridges, index = boundary.ridges
    lengths = simplex.edge_lengths(boundary.points[ridges])[:, 0] if dim == 3 else 1.0
    shares = np.where(boundary.bends > SHARP_BEND, (boundary.bends / np.pi) ** 2 / 8 * lengths, 0)[index].sum(axis=1)
    long = boundary.sizes * scaling.unit > reach
    hidden.facets[owned.index] = amplitudes * (shares * long)[owned.index] * math.sqrt(scaling.eps)
    return Squares(hidden.cells, total(cells.comm, hidden.facets))


def edge_variation(
    cells: Cells, trace: Array, source: Source, degree: int, source_degree: int, scaling: Scaling
) -> Array:
    """(cell, edge, part): differences of order p + 1 along each edge, which tell in what direction the error arises.

    The parts are û, for the error of u, and ε^−¼ (c û − f) ≈ √ε ρ, for that of σ and ρ. `trace` has the cell's ûᵃ.
    """
    steps = np.linspace(0, 1, degree + 2)
    difference = np.diff(np.eye(degree + 2), degree + 1, axis=0)[0]
    variation = np.empty((cells.count, math.comb(cells.dim + 1, 2), 2))
    for edge, ends in enumerate(simplex.subsimplices(cells.dim, 1)):
        points = simplex.on_subsimplex(cells.dim, ends, np.column_stack([1 - steps, steps]))
        u = trace @ (difference @ simplex.hierarchical_lagrange(cells.dim, degree + 1, points)[0])[: trace.shape[1]]
        f = source.coefficients @ (difference @ simplex.legendre(source_degree, points))
        variation[:, edge] = np.column_stack([u, (scaling.reaction * u - f) / scaling.eps**0.25])
    return variation
