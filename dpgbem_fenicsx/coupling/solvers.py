"""Solves the block system, directly or by preconditioned GMRES."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..support.arrays import Array
from ..support.errors import SolveError
from .system import BlockSystem

PREFIX = "dpgbem_"

_DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
_ITERATIVE = {
    "ksp_type": "fgmres",  # it measures the true residual, and stays stable where tiny cells make the factor inexact
    "ksp_rtol": 1e-10,
    "ksp_atol": 0.0,
    "ksp_max_it": 500,
    "ksp_gmres_restart": 100,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
    "sparse_pc_type": "cholesky",
    "sparse_pc_factor_mat_solver_type": "mumps",
    "sparse_mat_mumps_cntl_1": 0.0,  # a quasi-definite matrix needs no pivoting
    "sparse_mat_mumps_icntl_8": 0,  # and ours is scaled already
}
_MINIMUM_FILL, _METIS = 2, 5
_SEQUENTIAL, _PARALLEL = 1, 2
_LARGE = {2: 2_000_000, 3: 300_000}  # unknowns


class Solver:
    """Factors once, and then solves for any number of right-hand sides."""

    def __init__(self, system: BlockSystem, direct: bool, options: Mapping[str, Any]) -> None:
        self.iterations = 0
        self._direct = direct
        self._options = (_DIRECT if direct else _ITERATIVE | _tuning(system)) | dict(options)
        self._matrix = system.assembled() if direct else system.operator()
        self._system = system
        self._ksp = system.keep(PETSc.KSP().create(system.comm))
        self._ksp.setOptionsPrefix(PREFIX)
        self._ksp.setOperators(self._matrix)
        self._preconditioner = None if direct else _Preconditioner(system)

    def factor(self) -> None:
        with _petsc(self._options):
            if self._preconditioner is not None:
                self._ksp.pc.setType("python")
                self._ksp.pc.setPythonContext(self._preconditioner)
            self._ksp.setFromOptions()
            self._ksp.setUp()
            factor = self._ksp.pc
            if self._preconditioner is not None and factor.getType() == "python":
                factor = self._preconditioner.factor()
        if factor.getFailedReason():
            raise SolveError(
                "The sparse factorisation failed: memory ran out, or the matrix is singular. "
                'Use fewer cells or more ranks, or try the other solver ("direct" or "gmres").'
            )

    def __call__(self, right_hand_side: Array) -> Array:
        """This rank's rows of the solution. Overwrites `right_hand_side`."""
        ksp, solution, sizes = self._ksp, np.zeros(len(right_hand_side)), self._matrix.getSizes()[0]
        x, b = (
            self._system.keep(PETSc.Vec().createWithArray(each, sizes, comm=self._system.comm))
            for each in (solution, right_hand_side)
        )
        with _petsc(self._options):
            ksp.solve(b, x)
        self.iterations += 0 if ksp.getType() == "preonly" else ksp.getIterationNumber()
        if ksp.getConvergedReason() <= 0:
            reasons = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
            raise SolveError(
                f"The linear solver did not converge: {reasons.get(ksp.getConvergedReason())} after "
                f'{ksp.getIterationNumber()} iterations. Raise ksp_max_it in petsc_options, or use solver = "direct".'
            )
        # Whatever the options were, the answer must solve the system.
        size = b.norm()
        b.scale(-1.0)
        self._matrix.multAdd(x, b, b)
        allowed = 1e-8 if self._direct or ksp.getType() == "preonly" else max(100 * ksp.rtol, 1e-8)
        if not b.norm() <= allowed * (size + x.norm()):
            raise SolveError(f"The linear solver left a relative residual of {b.norm() / size:.1e}.")
        return solution


def _tuning(system: BlockSystem) -> dict[str, Any]:
    """MUMPS's ordering and its spare memory."""
    dim, alone = system.exterior.spaces.boundary.dim, system.comm.size == 1
    large = system.blocks.inner.getSize()[0] >= _LARGE[dim]
    controls = {
        # Nested dissection saves the most work, but on plane meshes of moderate size finding it takes more than that.
        7: _METIS if large or dim == 3 else _MINIMUM_FILL,
        # Without pivoting, one rank knows its memory in advance. Several share the work out as they go.
        14: 2 if alone else 40,
        # A sequential ordering is faster, but needs the whole pattern on one rank.
        28: _PARALLEL if large and not alone else _SEQUENTIAL,
    }
    return {f"sparse_mat_mumps_icntl_{number}": value for number, value in controls.items()}


class _Preconditioner:
    """Applies the inverse of the system's sparse relative, with zeros for the auxiliary unknowns."""

    def __init__(self, system: BlockSystem) -> None:
        self._system, matrix = system, system.sparse_relative()
        self._pc = system.keep(PETSc.PC().create(system.comm))
        self._pc.setOptionsPrefix(PREFIX + "sparse_")
        self._pc.setOperators(matrix)
        self._x, self._y = (system.keep(PETSc.Vec().createMPI(matrix.getSizes()[0], comm=system.comm)) for _ in "xy")
        self._x.zeroEntries()  # its auxiliary rows are never written

    def factor(self) -> PETSc.PC:
        self._pc.setFromOptions()
        with self._system.stiffened():
            self._pc.setUp()
        self._pc.setReusePreconditioner(True)
        return self._pc

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._x.array[: x.getLocalSize()] = x.array_r
        self._pc.apply(self._x, self._y)
        y.array[:] = self._y.array_r[: x.getLocalSize()]


@contextmanager
def _petsc(values: Mapping[str, Any]) -> Iterator[None]:
    """Set options for the block alone, and word PETSc's errors. Options from PETSC_OPTIONS take precedence."""
    database = PETSc.Options(PREFIX)
    added = [key for key in values if not database.hasName(key)]
    try:
        for key in added:
            database[key] = values[key]
        yield
    except PETSc.Error as error:
        cause = [line.split("] ", 1)[-1] for line in str(error).splitlines() if "() at " not in line]
        raise SolveError(f"PETSc failed: {' '.join(cause)}") from error
    finally:
        for key in added:
            database.delValue(key)
