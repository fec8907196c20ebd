"""Numbers the skeleton unknowns in two blocks: those that the exterior does not see, and the Cauchy data on Γ."""

import dolfinx
import numpy as np
from petsc4py import PETSc

from ..bem.boundary import OwnedFacets
from ..bem.spaces import BoundarySpaces
from ..dpg.spaces import Spaces
from ..dpg.tensors import flux_moments
from ..geometry import simplex
from ..geometry.cells import Cells
from ..support.arrays import Array, offsets
from ..support.parallel import block_start
from .scaling import Scaling


class Numbering:
    """Where each of a cell's skeleton unknowns goes; −1 stands for nowhere.

    The outer block is (û, ε^¾ σ̂ᵃ / κ) on Γ, in the boundary spaces. There ûᵃ and ûᵇ are one unknown, and what the
    boundary spaces do not hold is left out.

    Attributes:
        inner: (cell, unknown) local index in the inner block, which `to_global` maps to PETSc's.
        touching: The cells that have outer unknowns.
        outer, factors: (touching cell, unknown) index in the outer block, and the multiple of it that the cell sees.
    """

    def __init__(
        self, cells: Cells, spaces: Spaces, exterior: BoundarySpaces, owned: OwnedFacets, scaling: Scaling
    ) -> None:
        self.layout = spaces.trace_layout()
        self.outer_size = exterior.trace_size + exterior.flux_size
        self._number_inner(cells)
        self._number_outer(cells, spaces, exterior, owned, scaling)

    def _number_inner(self, cells: Cells) -> None:
        self.inner = np.empty((cells.count, len(self.layout)), dtype=np.int32)
        groups, local_start = [], 0
        for dim in sorted({dim for _, dim, _, _ in self.layout}):
            # On Γ an entity keeps only σ̂ᵇ, which therefore comes first.
            slots = [(name, index) for name, d, entity, index in self.layout if (d, entity) == (dim, 0)]
            slots.sort(key=lambda slot: slot[0] != "sigma_b")
            kept = sum(name == "sigma_b" for name, _ in slots)
            entities, on_boundary = cells.entities(dim), cells.on_boundary(dim)
            index_map = cells.domain.topology.index_map(dim)
            counts = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
            counts[entities] = np.where(on_boundary, kept, len(slots))
            starts = offsets(counts) + local_start
            for column, (name, d, entity, index) in enumerate(self.layout):
                if d == dim:
                    slot = slots.index((name, index))
                    self.inner[:, column] = np.where(
                        on_boundary[:, entity] & (slot >= kept), -1, starts[entities[:, entity]] + slot
                    )
            groups.append((index_map, counts))
            local_start = starts[-1]

        self.owned_size = sum(int(counts[: index_map.size_local].sum()) for index_map, counts in groups)
        self.inner_size = cells.comm.allreduce(self.owned_size)
        self.first = start = block_start(cells.comm, self.owned_size)
        numbers = []
        for index_map, counts in groups:
            firsts = dolfinx.la.vector(index_map, dtype=np.int64)
            firsts.array[:] = start + offsets(counts)[:-1]
            firsts.scatter_forward()
            numbers.append(np.repeat(firsts.array - offsets(counts)[:-1], counts) + np.arange(counts.sum()))
            start += counts[: index_map.size_local].sum()
        self.to_global = np.concatenate([*numbers, [-1]]).astype(PETSc.IntType)

    def _number_outer(
        self, cells: Cells, spaces: Spaces, exterior: BoundarySpaces, owned: OwnedFacets, scaling: Scaling
    ) -> None:
        boundary, dim = exterior.boundary, cells.dim
        self.touching = np.flatnonzero((self.inner < 0).any(axis=1))
        self.outer = np.full((len(self.touching), len(self.layout)), -1, dtype=PETSc.IntType)
        self.factors = np.ones(self.outer.shape)
        vertices = boundary.vertex_index(cells.vertices[self.touching])
        rows = np.searchsorted(self.touching, owned.cell)
        flux_factors = np.sign(simplex.determinants(cells.corners[owned.cell])) * boundary.areas[owned.index]
        flux_factors *= scaling.kappa / scaling.eps**0.75
        for column, (name, d, entity, index) in enumerate(self.layout):
            here = owned.side == entity
            if d == 0:
                self.outer[:, column] = vertices[:, entity]
            elif name in ("u_a", "u_b") and dim == 2:
                self.outer[rows[here], column] = exterior.trace_dofs[owned.index[here], 2 + index]
            elif name == "sigma_a" and index < exterior.flux_width:
                self.outer[rows[here], column] = exterior.trace_size + owned.index[here] * exterior.flux_width + index
                self.factors[rows[here], column] = flux_factors[here] / flux_moments(spaces)[entity, index]

    def cell_values(self, inner: Array, outer: Array) -> Array:
        """(cell, unknown) from the local values of the inner block and the whole outer block."""
        values = np.append(inner, 0.0)[self.inner]
        values[self.touching] += np.append(outer, 0.0)[self.outer] * self.factors
        return values
