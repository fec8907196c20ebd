"""GMRES iterations to 1e-10 with compressed operators, and the largest gap in u to the dense direct solve."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from dpgbem_fenicsx import AccuracyWarning, TransmissionProblem, adapt, examples, solve

from .measuring import print_table

EPSILONS = (1.0, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12)


def rows() -> Iterator[list[Any]]:
    *_, cornered = adapt(examples.singular(0.1), examples.lshape(), theta=0.75, max_cells=12_000, layers="off")
    *_, lined = adapt(examples.smooth(1e-8), examples.square(), max_cells=6000, layers="off")
    *_, edged = adapt(TransmissionProblem(1.0, f=1.0, exterior_diffusivity=1e-6), examples.fichera(), max_cells=1200)
    meshes = {
        "2D, uniform": (examples.square(6), "off"),
        "2D, graded to a corner": (cornered.mesh, "off"),
        "2D, graded to the boundary": (lined.mesh, "off"),
        "2D, with layers": (examples.lshape(3), "auto"),
        "3D, uniform": (examples.cube(3), "off"),
        "3D, graded to the edges": (edged.mesh, "off"),
        "3D, with layers": (examples.cube(2), "auto"),
    }
    for name, (mesh, layers) in meshes.items():
        counts, gap = [], 0.0
        for eps in EPSILONS:
            problem = TransmissionProblem(eps, f="1 + 3*x - y^2", u0="0.5 + x - 2*y", phi0="0.3 + 0.2*nx")
            fast = solve(problem, mesh, layers=layers, solver="gmres", compression="on")
            direct = solve(problem, mesh, layers=layers, solver="direct").u.x.array
            counts.append(fast.iterations)
            gap = max(gap, np.abs(fast.u.x.array - direct).max() / np.abs(direct).max())
        yield [name, fast.cells, *counts, f"{gap:.0e}"]


def main() -> None:
    warnings.simplefilter("ignore", AccuracyWarning)
    print_table(["Mesh", "Cells", *(f"ε = {eps:g}" for eps in EPSILONS), "Gap"], rows())
