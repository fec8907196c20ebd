"""Compressed boundary operators: on a wavy curve in 2D, and on Netgen's sphere beside ngsolve.bem in 3D."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from mpi4py import MPI

from dpgbem_fenicsx.bem.boundary import Boundary
from dpgbem_fenicsx.bem.calderon import Calderon
from dpgbem_fenicsx.bem.spaces import BoundarySpaces
from dpgbem_fenicsx.geometry.simplex import area_vectors

from .measuring import in_new_process, peak_gigabytes, print_table, timed

PRODUCTS = 20
SPHERE_SIZE = 0.0115  # gives just over 50,000 triangles


def _spaces(points: Any, facets: Any) -> BoundarySpaces:
    """For a boundary that is star-shaped around the origin."""
    facets = np.sort(facets, axis=1)
    outward = np.sign(np.sum(area_vectors(points[facets]) * points[facets[:, 0]], axis=1))
    return BoundarySpaces(Boundary(np.arange(len(points)), points, facets, outward, 0 * points[0], 1.0), 0)


def curve(edges: int) -> list[float]:
    """The time for set-up and products of the whole Calderón matrix, and the memory that they add."""

    def work(count: int) -> None:
        angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
        points = (0.3 + 0.05 * np.cos(5 * angles))[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
        spaces = _spaces(points, (np.arange(count)[:, None] + [0, 1]) % count)
        operator = Calderon(MPI.COMM_SELF, spaces, compress=True)
        for _ in range(PRODUCTS):
            operator.apply(points[:, 0], points[:, 1])

    work(100)
    before = peak_gigabytes()
    return [timed(lambda: work(edges))[0], 1e3 * (peak_gigabytes() - before)]


def _sphere(size: float) -> tuple[Any, BoundarySpaces, Any]:
    """NGSolve's mesh, our spaces on it, and a density with a smooth part and a rough one."""
    import ngsolve as ng
    from netgen import occ

    mesh = ng.Mesh(occ.OCCGeometry(occ.Glue(occ.Sphere((0, 0, 0), 0.5).faces)).GenerateMesh(maxh=size))
    facets = np.array([[vertex.nr for vertex in facet.vertices] for facet in mesh.Elements(ng.BND)])
    spaces = _spaces(np.array([vertex.point for vertex in mesh.vertices]), facets)
    return (
        mesh,
        spaces,
        np.sin(20 * spaces.boundary.corners[:, 0, 0]) + np.random.default_rng(0).normal(size=len(facets)),
    )


def ours(size: float, tolerance: float, products: int) -> list[Any]:
    Calderon(MPI.COMM_SELF, _sphere(0.3)[1], True, tolerance)  # compiles the kernels if need be
    _, spaces, density = _sphere(size)
    setup, operator = timed(lambda: Calderon(MPI.COMM_SELF, spaces, True, tolerance))
    seconds, values = timed(lambda: [operator.single_layer(density) for _ in range(products)])
    return [values[0].tolist(), setup, seconds / products, peak_gigabytes()]


def ngsolve(size: float, order: int, bonus: int, products: int) -> list[Any]:
    import ngsolve as ng
    from ngsolve.bem import LaplaceSL

    ng.SetNumThreads(1)
    mesh, _, density = _sphere(size)
    u, v = ng.SurfaceL2(mesh, order=0).TnT()
    surface = ng.ds(bonus_intorder=bonus)
    setup, matrix = timed(lambda: (LaplaceSL(u * surface, fmm_minorder=order) * v * surface).mat)
    x = matrix.CreateRowVector()
    x.FV().NumPy()[:] = density
    seconds, values = timed(lambda: [(matrix * x).Evaluate() for _ in range(products)])
    return [values[0].FV().NumPy().real.tolist(), setup, seconds / products, peak_gigabytes()]


def surface_rows() -> Iterator[list[Any]]:
    reference = np.array(in_new_process(ours, SPHERE_SIZE, 1e-9, 1)[0])
    runs = {f"ours, tolerance {each:g}": (ours, each, PRODUCTS) for each in (1e-3, 1e-5, 1e-7)}
    # Three of its products are timed, since twenty would take many minutes.
    runs |= {f"ngsolve.bem, order {k}, bonus {b}": (ngsolve, k, b, 3) for k, b in ((20, 0), (4, 0), (8, 2), (12, 4))}
    for name, (function, *arguments) in runs.items():
        values, setup, product, peak = in_new_process(function, SPHERE_SIZE, *arguments)
        error = np.linalg.norm(values - reference) / np.linalg.norm(reference)
        yield [name, len(values), f"{error:.0e}", setup, product, setup + PRODUCTS * product, peak]


def main() -> None:
    small, large = (in_new_process(curve, edges) for edges in (10_000, 100_000))
    rows = [[10_000, *small], [100_000, *large], ["Ratio", *np.divide(large, small).tolist()]]
    print_table(["Edges", f"Set-up and {PRODUCTS} products, s", "Added MB"], rows)
    titles = [
        "",
        "Triangles",
        "Error of Vφ",
        "Set-up, s",
        "Product, s",
        f"Set-up and {PRODUCTS} products, s",
        "Peak GB",
    ]
    print_table(titles, surface_rows())
