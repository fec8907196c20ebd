"""The sparse part of the system, b(u, Θ_β v) with the fields condensed out, as PETSc blocks."""

import numpy as np
from petsc4py import PETSc

from ..dpg.kernel import CellKernel
from ..geometry.cells import Cells
from ..support.arrays import Array, chunks
from ..support.errors import SolveError
from ..support.parallel import even_share, together, total
from .numbering import Numbering

_ENTRIES_PER_CHUNK = 1 << 19


class SparseBlocks:
    """The symmetric matrix [[inner, mixed], [mixedᵀ, outer]] and its load. `inner` stores its upper triangle only.

    Attributes:
        share: This rank's rows of the outer block.
        inner_load: This rank's rows.
        outer_load: All rows.
    """

    def __init__(self, cells: Cells, numbering: Numbering, kernel: CellKernel, sources: Array, beta: float) -> None:
        self.comm, self._numbering = cells.comm, numbering
        self.share = even_share(self.comm, numbering.outer_size)
        inner = (numbering.owned_size, numbering.inner_size)
        outer = (self.share.stop - self.share.start, numbering.outer_size)
        self._owned = PETSc.Vec().createMPI(inner, comm=self.comm)
        self._local = PETSc.Vec().createSeq(len(numbering.to_global) - 1, comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(numbering.to_global[:-1], comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._owned, wanted, self._local, None)
        wanted.destroy()

        self.inner = self._matrix("sbaij", inner, inner)
        self.inner.setPreallocationNNZ(self._row_lengths())
        # Preallocation sets this too, but not on a rank without rows, and assembly hangs if the ranks differ in it.
        self.inner.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        self.inner.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        self.mixed, self.outer = self._matrix("aij", inner, outer).setUp(), self._matrix("aij", outer, outer).setUp()
        with together(self.comm):
            inner_load, outer_load = self._add_cells(cells.corners, kernel, sources, beta)
        for matrix in (self.inner, self.mixed, self.outer):
            matrix.assemble()
        # The bounds on the rows are some 60 % too high, and a copy gives that memory back.
        roomy, self.inner = self.inner, self.inner.copy()
        roomy.destroy()
        self.inner_load, self.outer_load = self._to_owners(inner_load), total(self.comm, outer_load)

    def _matrix(self, kind: str, rows: tuple[int, int], columns: tuple[int, int]) -> PETSc.Mat:
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes((rows, columns))
        matrix.setType(kind)
        return matrix

    def _row_lengths(self) -> tuple[Array, Array]:
        """Bounds on each row's entries in the upper triangle, in this rank's columns and in those of others."""
        numbering = self._numbering
        ends = np.cumsum(self.comm.allgather(numbering.owned_size))
        size, width = len(numbering.to_global), numbering.inner.shape[1]
        order = np.argsort(numbering.to_global[numbering.inner], axis=1, kind="stable")
        rows = np.take_along_axis(numbering.inner, order, axis=1) % size
        lengths = np.bincount(rows.ravel(), np.tile(np.arange(width, 0.0, -1), len(rows)), size)
        owners = np.searchsorted(ends, numbering.to_global, side="right").astype(np.int32)
        foreign = np.zeros(size)
        if self.comm.size > 1:
            rows = rows[(np.append(owners[:-1], self.comm.rank)[rows] != self.comm.rank).any(axis=1)]
            foreign = np.bincount(
                rows.ravel(), (owners[rows][:, None, :] > owners[rows][:, :, None]).sum(axis=2).ravel(), size
            )
        near = np.minimum(self._to_owners((lengths - foreign)[:-1]), numbering.owned_size)
        far = np.minimum(self._to_owners(foreign[:-1]), numbering.inner_size - numbering.owned_size)
        return near.astype(PETSc.IntType), far.astype(PETSc.IntType)

    def _add_cells(self, corners: Array, kernel: CellKernel, sources: Array, beta: float) -> tuple[Array, Array]:
        numbering, add = self._numbering, PETSc.InsertMode.ADD_VALUES
        loads = np.empty(numbering.inner.shape)
        for part in chunks(len(corners), _ENTRIES_PER_CHUNK // kernel.trace_count**2):
            matrices, loads[part] = kernel.condense(corners[part], sources[part])
            if not np.isfinite(matrices.sum() + loads[part].sum()):
                raise SolveError("The local matrices are not finite. The data or the cells are too large or too small.")
            if beta != 1:
                matrices *= beta
            rows = numbering.to_global[numbering.inner[part]]
            self.inner.setValuesRCV(rows, rows, matrices.reshape(len(rows), -1), add)
            touching = slice(*np.searchsorted(numbering.touching, [part.start, part.stop]))
            if len(local := numbering.touching[touching] - part.start):
                columns, factors = numbering.outer[touching], numbering.factors[touching]
                scaled = matrices[local] * factors[:, None, :]
                self.mixed.setValuesRCV(rows[local], columns, scaled.reshape(len(local), -1), add)
                self.outer.setValuesRCV(columns, columns, (scaled * factors[:, :, None]).reshape(len(local), -1), add)
        # Index −1, for nowhere, becomes a first bin that is dropped.
        inner = np.bincount(numbering.inner.ravel() + 1, loads.ravel(), len(numbering.to_global))
        outer_loads = loads[numbering.touching] * numbering.factors
        outer = np.bincount(numbering.outer.ravel() + 1, outer_loads.ravel(), numbering.outer_size + 1)
        return beta * inner[1:].astype(float), beta * outer[1:].astype(float)

    def _to_owners(self, local: Array) -> Array:
        self._local.array[:] = local
        self._owned.zeroEntries()
        self._scatter.scatter(self._local, self._owned, PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
        return self._owned.array.copy()

    def with_ghosts(self, owned: Array) -> Array:
        """The inner unknowns of this rank's cells, from the rows that each rank owns."""
        self._owned.array[:] = owned
        self._scatter.scatter(self._owned, self._local)
        return self._local.array.copy()

    def destroy(self) -> None:
        for item in (self.inner, self.mixed, self.outer, self._owned, self._local, self._scatter):
            item.destroy()
