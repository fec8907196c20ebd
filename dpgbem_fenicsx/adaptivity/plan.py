"""The mesh of a step, in the form in which it is refined: a base mesh, and the levels at which it is sliced."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from ..bem.boundary import Boundary, extract_boundary
from ..coupling.scaling import Scaling
from ..geometry import simplex
from ..geometry.domain import Snap
from ..geometry.table import CellTable
from ..support.arrays import Array
from ..support.parallel import Comm
from .bisection import bisect
from .slicing import Slices, detach_from_boundary, distances_from_boundary, slice_cells

_FREE_CELLS = 12_000  # layers may always add this many, and otherwise _GROWTH times the base mesh
_GROWTH = 8
_THINNEST = 1e-13  # relative to the coordinates; thinner cells would be rounded away


@dataclass(frozen=True)
class Plan:
    comm: Comm
    scaling: Scaling
    base: CellTable
    levels: Array | None = None  # distances from Γ, ascending

    @functools.cached_property
    def boundary(self) -> Boundary:
        """That of the base mesh. Slicing keeps it, and its numbering."""
        table = self.base.reordered(np.argsort(self.base.vertices, axis=1))
        return extract_boundary(self.comm, table, self.scaling.origin, self.scaling.unit)[0]

    @functools.cached_property
    def slices(self) -> Slices | None:
        if self.levels is None:
            return None
        return slice_cells(self.comm, self.base, distances_from_boundary(self.base, self.boundary), self.levels)

    @property
    def table(self) -> CellTable:
        """The mesh to solve on."""
        return self.base if self.slices is None else self.slices.table

    @functools.cached_property
    def cell_count(self) -> int:
        return self.comm.allreduce(len(self.table))

    @property
    def thinnest(self) -> float:
        return _THINNEST * (np.abs(self.scaling.origin).max() + self.scaling.unit)

    def bisected(self, edges: Array, snap: Snap) -> "Plan":
        return replace(self, base=bisect(self.comm, self.base, edges, snap))


def needs_layers(boundary: Boundary, scaling: Scaling) -> bool:
    """Whether √ε is well below the size of some boundary facet."""
    return bool(boundary.sizes.max() * scaling.unit > 3.013 * scaling.layer_width)


def with_layers(plan: Plan, degree: int, snap: Snap, most_cells: float) -> Plan:
    """Add thin cells along Γ, and in 2D refine into the corners, as far as there is room."""
    comm, width = plan.comm, plan.scaling.layer_width
    detached = Plan(comm, plan.scaling, detach_from_boundary(comm, plan.base))
    boundary, dim = detached.boundary, plan.base.dim
    roomy = min(max(_GROWTH * plan.cell_count, _FREE_CELLS), most_cells)

    # As many levels as make the errors across and along the layer alike, or as there is room for
    along = np.linalg.norm(np.ptp(boundary.points, axis=0)) / np.median(boundary.sizes)
    count = min(max(round(along / (dim - 0.013)), 3), 64)
    while True:
        depths = np.unique(np.maximum(_graded_depths(count, degree) * width, plan.thinnest))
        layered = replace(detached, levels=depths)
        if layered.cell_count <= roomy or count <= 3:
            break
        count = max(count * 3 // 4, 3)
    if layered.cell_count > most_cells:
        return plan

    limit = min(layered.cell_count + max(layered.cell_count, _FREE_CELLS // 2), max(most_cells / 4, layered.cell_count))
    # Layers in a corner have a norm near ε^¼. Where that is negligible at this degree, leave them to adaptivity.
    negligible = plan.scaling.eps**0.25 < 2.013 * 10.0 ** -(degree + 2)
    for _ in range(0 if dim == 3 else 6 if negligible else 100):
        base, index = layered.base, layered.boundary.vertex_index(layered.base.vertices)
        coarse = simplex.edge_lengths(base.corners).max(axis=1) > max(4.013 * width, 1e3 * plan.thinnest)
        marked = coarse & ((index >= 0) & layered.boundary.sharp[index]).any(axis=1)
        if comm.allreduce(int(marked.sum())) == 0:
            break
        finer = layered.bisected(marked[:, None] & (np.arange(3) == 0), snap)
        if finer.cell_count > limit:
            break
        layered = finer
    return layered


def _graded_depths(count: int, degree: int) -> Array:
    """In units of √ε: Bakhvalov's points, which share the error of e^−d equally, then doubling until it is gone."""
    depths = list(-(degree + 1.5) * np.log(1 - np.arange(1, count) / count))
    while depths[-1] < 7 + 4 * degree + math.log(count / 3):
        depths.append(2 * depths[-1])
    return np.array(depths)
