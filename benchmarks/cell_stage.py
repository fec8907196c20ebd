"""Local matrices, condensation and assembly on Netgen's unstructured meshes, against NGSolve on the same form."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import ngsolve as ng
import numpy as np
from mpi4py import MPI

from dpgbem_fenicsx import TransmissionProblem
from dpgbem_fenicsx.adaptivity.run import Run
from dpgbem_fenicsx.coupling.method import Method
from dpgbem_fenicsx.coupling.step import Step
from dpgbem_fenicsx.geometry.table import create_mesh
from dpgbem_fenicsx.support.timing import Stopwatch

from .measuring import print_table, timed

EPS = 1e-4


def ours(points: Any, cells: Any) -> tuple[float, Step]:
    mesh = create_mesh(MPI.COMM_SELF, cells, points)
    step = Run(TransmissionProblem(EPS, f=1.0), mesh, Method(layers="off"), None).step(None, 0, Stopwatch())
    with ExitStack() as stack:
        step.system(stack)
    return step.clock.seconds["cells"], step


def ngsolve_form(mesh: Any) -> Any:
    """[[G, B], [Bᵀ, 0]], from which NGSolve condenses the test functions and the fields."""
    dim, hidden = mesh.dim, {"hide_all_dofs": True}
    tests = [
        ng.L2(mesh, order=dim, **hidden),
        ng.L2(mesh, order=2, **hidden) ** dim,
        ng.L2(mesh, order=dim + 2, **hidden),
    ]
    fields = [ng.L2(mesh, order=0), ng.L2(mesh, order=0) ** dim, ng.L2(mesh, order=0)]
    traces = [ng.H1(mesh, order=1), ng.H1(mesh, order=1), ng.HDiv(mesh, order=0), ng.HDiv(mesh, order=0)]
    space = ng.FESpace([*traces, *fields, *tests])
    n, grad, trace = ng.specialcf.normal(dim), ng.grad, ng.Trace

    def laplace(v: Any) -> Any:
        return trace(v.Operator("hesse"))

    def b(trial: Any, test: Any) -> tuple[Any, Any]:
        (u_a, u_b, sigma_a, sigma_b, u, sigma, rho), (mu, tau, v) = trial[:7], test[7:]
        inside = rho * mu + sigma * grad(mu) + EPS**-0.25 * sigma * tau + u * trace(grad(tau)) + u * v
        inside += (EPS**0.75 + EPS**0.25) * sigma * grad(v) + EPS**1.25 * rho * laplace(v)
        around = sigma_a * n * mu + u_a * (tau * n) + EPS**0.75 * (sigma_b * n) * v + EPS**0.5 * u_b * (grad(v) * n)
        return inside, -around

    trial, test = space.TnT()
    (mu, tau, v), (mu2, tau2, v2) = trial[7:], test[7:]
    gram = mu * mu2 / EPS + grad(mu) * grad(mu2) + EPS**-0.5 * tau * tau2 + trace(grad(tau)) * trace(grad(tau2))
    gram += v * v2 + EPS**0.5 * grad(v) * grad(v2) + EPS**1.5 * laplace(v) * laplace(v2)
    (inside, around), (inside2, around2) = b(trial, test), b(test, trial)
    form = ng.BilinearForm(space, condense=True, symmetric=True, keep_internal=False)
    form += (gram + inside + inside2).Compile() * ng.dx + (around + around2).Compile() * ng.dx(element_boundary=True)
    return form


def rows() -> Iterator[list[Any]]:
    for geometry, size in ((ng.unit_square, 0.007), (ng.unit_cube, 0.14)):
        mesh = ng.Mesh(geometry.GenerateMesh(maxh=size))
        points = np.array([vertex.point for vertex in mesh.vertices])
        cells = np.array([[vertex.nr for vertex in cell.vertices] for cell in mesh.Elements()])
        seconds, step = min((ours(points, cells) for _ in range(3)), key=lambda pair: pair[0])
        peer, form = timed(lambda mesh=mesh: ngsolve_form(mesh).Assemble(), repeats=2)

        # Both must give the same energy for random values of ûᵃ and ûᵇ.
        values, x = np.random.default_rng(0).normal(size=(2, len(points))), form.mat.CreateColVector()
        x[:] = 0
        x.FV().NumPy()[: values.size] = values.ravel()
        local = np.hstack(values[:, step.cells.vertices])
        matrices = step.kernel.condense(step.cells.corners, step.source.coefficients)[0]
        energy = np.einsum("ci,cij,cj->", local, matrices[:, : local.shape[1], : local.shape[1]], local)
        if not math.isclose(energy, -ng.InnerProduct(x, form.mat * x), rel_tol=1e-8):
            raise RuntimeError("NGSolve has assembled another form")
        yield [f"{mesh.dim}D", len(cells), 1e6 * seconds / len(cells), 1e6 * peer / len(cells), peer / seconds]


def main() -> None:
    ng.SetNumThreads(1)
    ng.SetHeapSize(10**8)
    print_table(["", "Cells", "Ours, µs per cell", "NGSolve, µs per cell", "Ratio"], rows())
