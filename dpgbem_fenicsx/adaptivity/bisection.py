"""Conforming refinement of a distributed table of cells.

Triangles get newest-vertex bisection: vertex 0 is the newest, and the edge opposite it is cut first. Tetrahedra are cut
along their marked edges from the longest to the shortest (Plaza and Carey), which their faces agree on by themselves.
"""

import numpy as np

from ..geometry import simplex
from ..geometry.cells import in_own_boundary_facet
from ..geometry.domain import INTERIOR, Snap, snapped
from ..geometry.table import CellTable
from ..support.arrays import Array, ranges
from ..support.parallel import Comm, Directory, block_start, number_rows, together


class Entities:
    """The sub-simplices of one dimension, as (cell, local number), with a global numbering."""

    def __init__(self, comm: Comm, table: CellTable, dim: int) -> None:
        self._comm, self._table = comm, table
        self.local = simplex.subsimplices(table.dim, dim)
        vertices = np.sort(table.vertices[:, self.local], axis=2)
        numbers, count = number_rows(comm, vertices.reshape(-1, dim + 1))
        self.numbers = numbers.reshape(vertices.shape[:2])
        distinct, self._index = np.unique(self.numbers, return_inverse=True)
        self._directory, self._count = Directory.even(comm, count, distinct), len(distinct)
        self.on_boundary = self.shared(in_own_boundary_facet(table.facet_tags, dim))

    def _any(self, flags: Array) -> Array:
        distinct = np.zeros(self._count, dtype=bool)
        distinct[self._index[flags]] = True
        return self._directory.any(distinct)

    def shared(self, flags: Array) -> Array:
        """Flags that are set wherever any cell sets them."""
        return self._directory.read(self._any(flags))[self._index]

    def new_vertices(self, marked: Array) -> Array:
        """A new vertex number for each marked entity."""
        block = self._any(marked)
        first = self._table.vertex_count(self._comm) + block_start(self._comm, block.sum())
        return self._directory.read(first + np.cumsum(block) - 1)[self._index]


def longest_first(table: CellTable, edges: Array) -> Array:
    """(cell, rank) → edge. Of equal lengths the higher number in `edges` (cell, edge) comes first."""
    lengths = np.round(np.log(simplex.edge_lengths(table.corners)) * 1e8 + 0.137)
    return np.lexsort((edges, lengths), axis=1)[:, ::-1]


def start_bisection(table: CellTable) -> CellTable:
    """Make each triangle's longest edge its first to cut."""
    if table.dim == 3:
        return table
    return _with_first(table, longest_first(table, -table.vertices)[:, 0])


def _with_first(table: CellTable, vertex: Array) -> CellTable:
    return table.reordered((vertex[:, None] + np.arange(3)) % 3)


def bisect(comm: Comm, table: CellTable, marked: Array, snap: Snap = None) -> CellTable:
    """Halve the marked edges (cell, edge), and as many more as conformity needs."""
    edges = Entities(comm, table, 1)
    order = longest_first(table, edges.numbers) if table.dim == 3 else np.tile(np.arange(3), (len(table), 1))
    # In each triangle, the edge that is cut first must be marked if any is.
    triangles = [np.flatnonzero(np.isin(edges.local, face).all(axis=1)) for face in simplex.subsimplices(table.dim, 2)]
    rank = np.argsort(order, axis=1)
    firsts = [own[np.argmin(rank[:, own], axis=1)] for own in triangles]
    count, before = 0, -1
    while count != before:
        marked = edges.shared(marked)
        for own, first in zip(triangles, firsts, strict=True):
            rows = np.flatnonzero(marked[:, own[0]] | marked[:, own[1]] | marked[:, own[2]])
            marked[rows, first[rows]] = True
        count, before = comm.allreduce(int(marked.sum())), count

    numbers, middles = edges.new_vertices(marked), table.corners[:, edges.local].mean(axis=2)
    outer = marked & edges.on_boundary
    with together(comm):
        middles[outer] = snapped(snap, middles[outer])
    children, newest = subdivide(table, edges.local, marked, order, numbers, middles)
    if table.dim == 2:
        children = _with_first(children, newest)
    return children.balanced(comm)


def refine_uniformly(comm: Comm, table: CellTable, snap: Snap = None) -> CellTable:
    return bisect(comm, table, np.ones((len(table), 3 * (table.dim - 1)), dtype=bool), snap)


def subdivide(
    table: CellTable, local: Array, marked: Array, order: Array, numbers: Array, points: Array
) -> tuple[CellTable, Array]:
    """Put a new vertex into each marked sub-simplex, in the given order, and join it to the rest of the cell.

    `local` lists the sub-simplices; the other arrays are (cell, sub-simplex). Children follow each other in their
    parent's place. Also returns the position in each child of the vertex that came last.
    """
    parent, newest = np.arange(len(table)), np.zeros(len(table), dtype=np.int64)
    original = np.ones(table.vertices.shape, dtype=bool)
    for turn in order.T:
        entity = turn[parent]
        cut = marked[parent, entity] & np.take_along_axis(original, local[entity], axis=1).all(axis=1)
        which, source = ranges(np.zeros(len(cut), dtype=np.int64), np.where(cut, local.shape[1], 1))
        table, parent, newest, original = table.take(source), parent[source], newest[source], original[source]
        rows = np.flatnonzero(cut[source])
        entity = entity[source[rows]]
        column = local[entity, which[rows]]
        kept = table.facet_tags[rows, column]
        table.facet_tags[rows[:, None], local[entity]] = INTERIOR
        table.facet_tags[rows, column] = kept
        table.vertices[rows, column] = numbers[parent[rows], entity]
        table.corners[rows, column] = points[parent[rows], entity]
        original[rows, column], newest[rows] = False, column
    return table, newest
