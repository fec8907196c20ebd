"""Our product with V, beside one sum by fmm3dpy or pyfmmlib over the same quadrature points at the same tolerance."""

from collections.abc import Iterator
from typing import Any

import fmm3dpy
import numpy as np
import pyfmmlib
from mpi4py import MPI

from dpgbem_fenicsx import examples
from dpgbem_fenicsx.bem.calderon import Calderon
from dpgbem_fenicsx.bem.multipole import far_rule
from dpgbem_fenicsx.bem.spaces import BoundarySpaces
from tests.shapes import surface

from .measuring import print_table, timed


def compare(mesh: Any, tolerance: float) -> list[Any]:
    dim = mesh.topology.dim
    spaces = BoundarySpaces(surface(mesh), 0)
    operator = Calderon(MPI.COMM_SELF, spaces, True, tolerance)
    points = (far_rule(spaces, tolerance).points @ spaces.boundary.corners).reshape(-1, dim)
    charges = np.random.default_rng(0).normal(size=len(points))

    def peer() -> Any:
        if dim == 3:
            return fmm3dpy.lfmm3d(eps=tolerance, sources=points.T, charges=charges, pg=1)
        return pyfmmlib.fmm_part("p", iprec=4, kernel=pyfmmlib.LaplaceKernel(), sources=points, mop_charge=charges)

    theirs, ours = timed(peer, 2)[0], timed(lambda: operator.single_layer(charges[: spaces.flux_size]), 2)[0]
    return ["fmm3dpy" if dim == 3 else "pyfmmlib", f"{tolerance:g}", len(points), theirs, ours, theirs / ours]


def rows() -> Iterator[list[Any]]:
    yield compare(examples.disc(8), 1e-12)
    yield compare(examples.ball(4), 1e-6)


def main() -> None:
    print_table(["Peer", "Tolerance", "Points", "Peer, s", "Ours, s", "Ratio"], rows())
