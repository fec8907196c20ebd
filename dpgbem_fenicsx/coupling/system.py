"""The coupled system as a PETSc block matrix, scaled to a diagonal of about one."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..support.arrays import Array
from ..support.parallel import even_share, gather_all
from .assembly import SparseBlocks
from .exterior_block import ExteriorBlock
from .stand_in import stand_in

_SHIFT = 2.0**-47


class BlockSystem:
    """[[inner, mixed], [mixedᵀ, outer + exterior]], acting on the inner unknowns and the Cauchy data (g, φ).

    With the jumps moved to the right-hand side, an exterior solution far smaller than they are keeps its digits.
    Takes over the sparse blocks, and registers all PETSc objects with `stack` for destruction.
    """

    def __init__(self, blocks: SparseBlocks, exterior: ExteriorBlock, stack: ExitStack) -> None:
        self.comm, self.blocks, self.exterior, self._stack = blocks.comm, blocks, exterior, stack
        inner, outer = self.keep(blocks.inner.getDiagonal()), self.keep(blocks.outer.getDiagonal())
        inner.array[:] = inner.array**-0.5
        outer.array[:] = (outer.array + exterior.rough_diagonal()[blocks.share]) ** -0.5
        blocks.inner.diagonalScale(inner, inner)
        blocks.mixed.diagonalScale(inner, outer)
        blocks.outer.diagonalScale(outer, outer)
        self._inner_scale, self._outer_scale = inner.array.copy(), gather_all(self.comm, outer.array)
        self._transposed = self.keep(PETSc.Mat().createTranspose(blocks.mixed))
        self._outer_work = outer

    def keep(self, item: Any) -> Any:
        self._stack.callback(item.destroy)
        return item

    def _nest(self, rows: list[list[Any]]) -> PETSc.Mat:
        return self.keep(PETSc.Mat().createNest(rows, comm=self.comm))

    def _distributed(self, rows: sp.csr_array, width: int) -> PETSc.Mat:
        """An AIJ matrix from this rank's rows."""
        columns = even_share(self.comm, width)
        rows.sum_duplicates()
        arrays = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        sizes = ((rows.shape[0], None), (columns.stop - columns.start, width))
        return self.keep(PETSc.Mat().createAIJ(sizes, csr=arrays, comm=self.comm))

    def _with_outer(self, rows: sp.csr_array) -> PETSc.Mat:
        """The outer block plus an unscaled matrix, given by this rank's rows."""
        scale = self._outer_scale
        matrix = self._distributed(
            sp.diags_array(scale[self.blocks.share]).tocsr() @ rows @ sp.diags_array(scale), len(scale)
        )
        matrix.axpy(1.0, self.blocks.outer, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return matrix

    def operator(self) -> PETSc.Mat:
        """The system, with the exterior block only ever applied."""
        corner = self.keep(
            PETSc.Mat().createPython(self.blocks.outer.getSizes(), _Corner(self), comm=self.comm)
        ).setUp()
        return self._nest([[self.blocks.inner, self.blocks.mixed], [self._transposed, corner]])

    def apply_corner(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.blocks.outer.mult(x, y)
        product = self._outer_scale * self.exterior.apply(self._outer_scale * gather_all(self.comm, x.array_r))
        y.array[:] += product[self.blocks.share]

    def assembled(self) -> PETSc.Mat:
        """The system as one AIJ matrix, with the dense exterior block in it."""
        blocks = self.blocks
        corner = self._with_outer(sp.csr_array(self.exterior.dense_rows(blocks.share)))
        inner = self.keep(blocks.inner.convert("aij", PETSc.Mat()))
        nest = self._nest([[inner, blocks.mixed], [self.keep(blocks.mixed.transpose(PETSc.Mat())), corner]])
        return self.keep(nest.convert("aij", PETSc.Mat()))

    @contextmanager
    def stiffened(self) -> Iterator[None]:
        """Lift the inner block's diagonal just above its rounding errors, for the time of a factorisation.

        The energy of a flux without divergence is h² times its diagonal. Near h = 1e-7 rounding makes that zero or
        negative, and an unshifted factor would blow up what no residual can see.
        """
        self.blocks.inner.shift(_SHIFT)
        yield
        self.blocks.inner.shift(-_SHIFT)

    def sparse_relative(self) -> PETSc.Mat:
        """The symmetric system with the exterior block's stand-in, whose auxiliary unknowns form a third block."""
        blocks, sparse = self.blocks, stand_in(self.exterior)
        size = sparse.auxiliary.shape[0]
        link = self._distributed((sp.diags_array(self._outer_scale).tocsr() @ sparse.link)[blocks.share], size)
        auxiliary = self._distributed(sparse.auxiliary[even_share(self.comm, size)], size)
        corner = self._with_outer(sparse.outer[blocks.share])
        corner.shift(_SHIFT)
        for block in (corner, auxiliary):
            block.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        below = self.keep(PETSc.Mat().createTranspose(link))
        matrix = self._nest(
            [[blocks.inner, blocks.mixed, None], [self._transposed, corner, link], [None, below, auxiliary]]
        )
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def right_hand_side(self, jumps: Array, with_source: bool) -> Array:
        """This rank's rows, if the outer unknowns of the cells are the Cauchy data plus `jumps`."""
        blocks, lift = self.blocks, self._outer_work
        lift.array[:] = (jumps / self._outer_scale)[blocks.share]
        products = [block @ lift for block in (blocks.mixed, blocks.outer)]
        rows = -np.concatenate([product.array for product in products])
        for product in products:
            product.destroy()
        if with_source:
            outer_load = (self._outer_scale * blocks.outer_load)[blocks.share]
            rows += np.concatenate([self._inner_scale * blocks.inner_load, outer_load])
        return rows

    def split(self, solution: Array) -> tuple[Array, Array]:
        """From this rank's rows of a solution: the inner unknowns of its cells, and all Cauchy data."""
        inner, outer = np.split(solution, [len(self._inner_scale)])
        return self.blocks.with_ghosts(self._inner_scale * inner), self._outer_scale * gather_all(self.comm, outer)


class _Corner:
    def __init__(self, system: BlockSystem) -> None:
        self._system = system

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._system.apply_corner(x, y)
