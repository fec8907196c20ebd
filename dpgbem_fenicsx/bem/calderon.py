"""The Calderón operators V, K, K′ and W, in one interface for both dimensions, dense or compressed."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..geometry import simplex
from ..support.arrays import Array, chunks
from ..support.parallel import Comm, together, total
from .clusters import near_items
from .integrals import segment_blocks
from .multipole import VALUE, FarField, default_tolerance, facet_tree, far_rule
from .spaces import BoundarySpaces

_PAIRS_PER_CHUNK = 1 << 19


def kernel_radius(spaces: BoundarySpaces) -> float:
    """R in the 2D kernel −log(r/R)/2π. V is definite only for bodies of logarithmic capacity below R."""
    extent = float(np.linalg.norm(np.ptp(spaces.boundary.points, axis=0)))
    return extent if extent > 1.5013 else 1.0


def kernel_offset(spaces: BoundarySpaces) -> float:
    """The constant that R adds to the kernel."""
    return math.log(kernel_radius(spaces)) / (2 * np.pi) if spaces.boundary.dim == 2 else 0.0


class Calderon:
    """The matrix [[W, (M/2 + K)ᵀ], [M/2 − K, V]] acting on (g, φ). It vanishes on exterior Cauchy data.

    Each rank stores and applies the rows of V and K for its share of the facets. Vectors are whole on every rank.
    W is not stored: ⟨Wg, v⟩ = ⟨V curl g, curl v⟩.

    Args:
        compress: Store only the pairs of facets that are close, and sum the others by multipoles.
        tolerance: The relative accuracy aimed at in quadrature and in multipole sums.
    """

    def __init__(self, comm: Comm, spaces: BoundarySpaces, compress: bool, tolerance: float | None = None) -> None:
        boundary = spaces.boundary
        self.comm, self.spaces = comm, spaces
        self.tolerance = tolerance or default_tolerance(boundary.dim)
        self.tree = tree = facet_tree(boundary)
        self._facets = tree.items(tree.share(comm))
        self._rows = (self._facets[:, None] * spaces.flux_width + np.arange(spaces.flux_width)).ravel()
        self._offset = kernel_offset(spaces)
        self._means = spaces.constant_flux(boundary.areas)
        self._far = None
        if compress:
            points, weights = far_rule(spaces, self.tolerance)
            self._far = FarField(comm, spaces, tree, tree, points @ boundary.corners[self._facets], self.tolerance)
            self._far_tests = simplex.legendre(spaces.trace_degree, points) * weights[:, None]
        with together(comm):
            # Chunks of rows stay apart, since stacking them would double the peak memory.
            self._near = [self._assemble(*chunk) for chunk in self._near_pairs()]

    def _near_pairs(self) -> Iterator[tuple[Array, Array, Array]]:
        """Chunks of this rank's facets, with the starts and the numbers of the facets that they are stored for."""
        tree, count = self.tree, len(self.spaces.boundary)
        if self._far is None:
            for part in chunks(len(self._facets), _PAIRS_PER_CHUNK // count):
                rows = self._facets[part]
                yield rows, np.arange(len(rows) + 1) * count, np.tile(np.arange(count), len(rows))
        else:
            for leaves in tree.chunks(self.comm):
                yield tree.items(leaves), *near_items(tree, tree, self._far.pairs, leaves)

    def _assemble(self, rows: Array, starts: Array, columns: Array) -> tuple[Array, sp.csr_array, sp.csr_array]:
        spaces = self.spaces
        if spaces.boundary.dim == 2:
            single, double = segment_blocks(spaces, rows, starts, columns)
        else:
            from .bempp import triangle_blocks  # slow to import

            single, double = triangle_blocks(spaces, rows, starts, columns, self.tolerance)

        def matrix(blocks: Array) -> sp.csr_array:
            shape = (len(rows) * blocks.shape[1], len(spaces.boundary) * blocks.shape[2])
            return sp.bsr_array((blocks, columns.astype(np.int32), starts.astype(np.int32)), shape=shape).tocsr()

        dofs = (rows[:, None] * spaces.flux_width + np.arange(spaces.flux_width)).ravel()
        return dofs, matrix(single), matrix(double) @ spaces.embedding

    def apply(self, g: Array, phi: Array) -> tuple[Array, Array]:
        """W g + (½ + K′) φ tested with traces, and (½ − K) g + V φ tested with fluxes. Collective."""
        spaces, dim = self.spaces, self.spaces.boundary.dim
        fluxes = np.column_stack([phi, *(curl @ g for curl in spaces.curls)])
        first, singles = np.zeros(spaces.trace_size), np.zeros(fluxes.shape)
        for rows, single, double in self._near:
            singles[rows] = single @ fluxes
            singles[rows, 0] -= double @ g
            first += double.T @ phi[rows]
        if self._far is not None:
            count = fluxes.shape[1]
            outputs = [(k, VALUE) for k in range(count)] + [(count, axis) for axis in range(dim)]
            values = self._tested(self._far([*fluxes.T, phi], -g, outputs))
            singles[self._rows] += values[:, : spaces.flux_width, :count].reshape(-1, count)
            slopes = np.zeros((len(spaces.boundary), spaces.trace_width))
            slopes[self._facets] = np.einsum("fki,fi->fk", values[..., count:], spaces.boundary.normals[self._facets])
            first += spaces.embedding.T @ slopes.ravel()
        first += sum(curl.T @ singles[:, 1 + k] for k, curl in enumerate(spaces.curls))
        both = total(self.comm, np.concatenate([first, singles[:, 0]]))
        first, second = both[: spaces.trace_size], both[spaces.trace_size :]
        second += spaces.mixed_mass @ g / 2 + self._offset * (self._means @ phi) * self._means
        return first + spaces.mixed_mass.T @ phi / 2, second

    def single_layer(self, phi: Array) -> Array:
        """V φ tested with fluxes. Collective."""
        result = np.zeros(len(phi))
        for rows, single, _ in self._near:
            result[rows] = single @ phi
        if self._far is not None:
            result[self._rows] += self._tested(self._far([phi], None, [(0, VALUE)]))[
                :, : self.spaces.flux_width
            ].ravel()
        return total(self.comm, result) + self._offset * (self._means @ phi) * self._means

    def _tested(self, values: Array) -> Array:
        """Integrals (facet, Legendre function, output) of values at the far field's points."""
        return self._far_tests.T @ values * self.spaces.boundary.areas[self._facets, None, None]

    def dense_rows(self, rows: slice) -> Array:
        """Some rows of the whole matrix, different ones on each rank. Collective, and only without compression."""
        spaces = self.spaces
        size = spaces.trace_size + spaces.flux_size
        curls = [curl.tocsc() for curl in spaces.curls]
        mine = np.empty((0, size))
        for rank, wanted in enumerate(self.comm.allgather(rows)):
            select = sp.eye_array(size, format="csr")[wanted]
            traces, fluxes = select[:, : spaces.trace_size], select[:, spaces.trace_size :]
            left, right = (np.zeros((select.shape[0], n)) for n in (spaces.trace_size, spaces.flux_size))
            for dofs, single, double in self._near:
                single, double = single.toarray(), double.toarray()
                left += sum(traces @ curl[dofs].T @ single @ curl for curl in curls) - fluxes[:, dofs] @ double
                right += fluxes[:, dofs] @ single
                right[:, dofs] += traces @ double.T
            part = self.comm.reduce(np.hstack([left, right]), root=rank)
            if rank == self.comm.rank:
                half, means = spaces.mixed_mass / 2, np.concatenate([np.zeros(spaces.trace_size), self._means])
                mine = part + select @ sp.block_array([[None, half.T], [half, None]])
                mine += self._offset * np.outer(means[rows], means)
        return mine
