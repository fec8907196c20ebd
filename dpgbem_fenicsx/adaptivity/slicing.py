"""Layer meshes: the cells of a shape-regular base mesh that touch Γ, sliced parallel to it.

A *leg* is an edge from a boundary vertex to an interior one. Each leg is cut at the depths that its foot asks for. A
cell's legs form columns of d legs each (one column, or two in a tetrahedron with an edge on Γ). A front of d points
moves down each column, one cut at a time, and sweeps out one simplex with each move. Neighbours order the moves on
their common legs alike, so the pieces conform. No vertex moves, so tags and the body's shape stay as they are.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from ..bem.boundary import Boundary
from ..geometry.cells import in_own_boundary_facet
from ..geometry.domain import INTERIOR
from ..geometry.table import CellTable
from ..support.arrays import Array, find_rows, offsets, ranges, unique_rows
from ..support.parallel import Comm, gather_all
from .bisection import Entities, start_bisection, subdivide

_DEEPEST_CUT = 0.7013  # as a fraction of the leg


@dataclass(frozen=True)
class Levels:
    """`active[i, k]` says whether the legs of boundary vertex i are cut at distance `depths[k]` (ascending) from Γ."""

    depths: Array
    active: Array

    def inherited(self, boundary: Boundary, born: Array) -> "Levels":
        """After bisection. New vertices have higher numbers than all others, and take the cuts of both parents."""
        parents = boundary.vertex_index(born[:, 1:])
        return Levels(self.depths, np.vstack([self.active, self.active[parents].any(axis=1)]))

    def halved(self, vertices: Array, depths: Array) -> "Levels":
        """With one more cut in the interval that holds each given depth, on the legs of each given vertex."""
        index = np.arange(len(self.depths))
        shallower = np.maximum.accumulate(np.where(self.active, index, -1), axis=1)
        deeper = np.minimum.accumulate(np.where(self.active, index, len(index))[:, ::-1], axis=1)[:, ::-1]
        slot = np.searchsorted(self.depths, depths)
        low = np.where(slot > 0, np.append(self.depths, 0.0)[shallower[vertices, slot - 1]], 0.0)
        inside = slot < len(index)
        high = np.append(self.depths, np.inf)[np.where(inside, deeper[vertices, slot * inside], len(index))]
        new = np.where(np.isfinite(high), (low + high) / 2, 2 * low)
        merged = np.union1d(self.depths, new)
        active = np.zeros((len(self.active), len(merged)), dtype=bool)
        active[:, np.searchsorted(merged, self.depths)] = self.active
        active[vertices, np.searchsorted(merged, new)] = True
        return Levels(merged, active)


@dataclass(frozen=True)
class Slices:
    """A sliced mesh. All arrays have a row for each of its cells.

    Attributes:
        parents: The row in the base table.
        moved: The vertex that the front moved; it went to the last vertex. −1 for cells that were not sliced.
        feet: (cell, leg) the boundary vertices of the column's legs.
        depths: The middle of the move, as a distance from Γ.
        thin: Whether more cuts, rather than bisection, are the way to make the cell thinner.
    """

    table: CellTable
    parents: Array
    moved: Array
    feet: Array
    depths: Array
    thin: Array


def detach_from_boundary(comm: Comm, table: CellTable) -> CellTable:
    """Subdivide until each cell meets Γ in one vertex, edge or facet at most. Bisection keeps that so."""
    changed = False
    boundary_vertices = gather_all(comm, np.unique(table.vertices[in_own_boundary_facet(table.facet_tags, 0)]))
    for dim in range(1, table.dim + 1):
        entities = Entities(comm, table, dim)
        marked = np.isin(table.vertices, boundary_vertices)[:, entities.local].all(axis=2) & ~entities.on_boundary
        if comm.allreduce(int(marked.sum())):
            order, changed = np.argsort(entities.numbers, axis=1), True
            sorted_corners = np.sort(table.corners[:, entities.local], axis=2)  # so that all cells round alike
            table = subdivide(table, entities.local, marked, order, entities.new_vertices(marked), sorted_corners.mean(axis=2))[0]
    return start_bisection(table).balanced(comm) if changed else table


class Legs:
    """All legs of a base mesh, on every rank, in the order of (foot, number of the top vertex).

    Attributes:
        pairs: (leg, 2) the foot's row in the boundary, and the top's number.
        heights: The top's distance from Γ.
    """

    def __init__(self, comm: Comm, table: CellTable, boundary: Boundary) -> None:
        index = boundary.vertex_index(table.vertices)
        cell, foot, top = np.nonzero((index >= 0)[:, :, None] & (index < 0)[:, None, :])
        self.pairs, slot = unique_rows(gather_all(comm, np.column_stack([index[cell, foot], table.vertices[cell, top]])))
        self.ends = np.empty((len(self.pairs), 2, table.dim))
        self.ends[slot] = gather_all(comm, np.stack([table.corners[cell, foot], table.corners[cell, top]], axis=1))
        vectors = self.ends[:, 1] - self.ends[:, 0]
        lengths = np.linalg.norm(vectors, axis=1)

        # The distance to the planes of the facets at the foot, except those that the leg runs along or behind
        corners = np.argsort(boundary.facets.ravel(), kind="stable")
        starts = offsets(np.bincount(boundary.facets.ravel()))
        listed, leg = ranges(starts[self.pairs[:, 0]], np.diff(starts)[self.pairs[:, 0]])
        distances = -np.sum(vectors[leg] * boundary.normals[corners[listed] // table.dim], axis=1)
        facing = distances > 0.2013 * lengths[leg]
        heights = lengths.copy()
        np.minimum.at(heights, leg[facing], distances[facing])
        tops, index = np.unique(self.pairs[:, 1], return_inverse=True)
        nearest = np.full(len(tops), np.inf)
        np.minimum.at(nearest, index, heights)
        self.heights = nearest[index]


def slice_cells(comm: Comm, table: CellTable, boundary: Boundary, levels: Levels) -> Slices:
    dim, legs = table.dim, Legs(comm, table, boundary)
    # Each leg gets at least one cut, or a neighbour's cuts would hang.
    cuts = levels.active[legs.pairs[:, 0]] & (levels.depths <= _DEEPEST_CUT * legs.heights[:, None])
    cuts = np.column_stack([~cuts.any(axis=1), cuts[:, ::-1]])
    first_numbers = table.vertex_count(comm) + offsets(cuts.sum(axis=1))

    cell, columns = _columns(table, boundary, legs)
    used, columns = np.unique(columns, return_inverse=True)
    # The nodes of the legs in use, from the top down
    leg, level = np.nonzero(np.pad(cuts[used], ((0, 0), (1, 1)), constant_values=True))
    starts = offsets(np.bincount(leg, minlength=len(used)))
    is_top, is_foot, leg = level == 0, level == cuts.shape[1] + 1, used[leg]
    height = legs.heights[leg]
    depth = np.select([is_top, level == 1], [height, height / 2], np.concatenate([[0, 0], levels.depths[::-1], [0]])[level])
    points = legs.ends[leg, 0] + (depth / height)[:, None] * (legs.ends[leg, 1] - legs.ends[leg, 0])
    points[is_top] = legs.ends[leg[is_top], 1]
    counted = first_numbers[leg] + np.arange(len(leg)) - np.repeat(starts[:-1], np.diff(starts)) - 1
    numbers = np.select([is_top, is_foot], [legs.pairs[leg, 1], boundary.numbers[legs.pairs[leg, 0]]], counted)

    # One move to each node but the top. All legs leave the top first and reach the foot last, in their own order.
    node, lane = ranges(starts[columns.ravel()] + 1, np.diff(starts)[columns.ravel()] - 1)
    key = np.select([is_top[node - 1], is_foot[node]], [-np.inf, np.inf], -depth[node])
    order = np.lexsort((leg[node], key, lane // dim))
    node, column, moved = node[order], lane[order] // dim, lane[order] % dim
    steps = np.eye(dim, dtype=np.int64)[moved]
    done = np.cumsum(steps, axis=0) - steps
    nodes = np.column_stack([starts[columns[column]] + done - done[np.searchsorted(column, column)], node])
    solid = (np.diff(np.sort(numbers[nodes], axis=1), axis=1) > 0).all(axis=1)
    nodes, node, column, moved = nodes[solid], node[solid], column[solid], moved[solid]

    parents = cell[column]
    on_facet = (is_foot[nodes].sum(axis=1) == dim)[:, None] & ~is_foot[nodes]
    facet_tags = np.where(on_facet, table.facet_tags[parents].max(axis=1)[:, None], INTERIOR)
    pieces = CellTable(numbers[nodes], points[nodes], facet_tags, table.tags[parents], table.roots[parents])
    thin = ~is_top[nodes].any(axis=1) & (depth[node - 1] - depth[node] < 0.3513 * height[node])
    details = (moved, legs.pairs[leg[nodes[:, :dim]], 0], (depth[node - 1] + depth[node]) / 2, thin)

    whole = np.setdiff1d(np.arange(len(table)), cell)
    order = np.argsort(np.concatenate([whole, parents]), kind="stable")

    def merged(values: Array, filler: float) -> Array:
        return np.concatenate([np.full((len(whole), *values.shape[1:]), filler, dtype=values.dtype), values])[order]

    return Slices(
        CellTable.join([table.take(whole), pieces]).take(order),
        np.concatenate([whole, parents])[order],
        *(merged(values, filler) for values, filler in zip(details, (-1, -1, 0, False), strict=True)),
    )


def _columns(table: CellTable, boundary: Boundary, legs: Legs) -> tuple[Array, Array]:
    """The cell of each column, and its d legs: a monotone path through the cell's grid of feet and tops."""
    dim, index = table.dim, boundary.vertex_index(table.vertices)
    cells, pairs = [], []
    for feet in range(1, dim + 1):
        rows = np.flatnonzero((index >= 0).sum(axis=1) == feet)
        foot = np.sort(index[rows], axis=1)[:, -feet:]
        top = np.sort(np.where(index[rows] < 0, table.vertices[rows], -1), axis=1)[:, feet:]
        for steps in itertools.combinations(range(1, dim), feet - 1):
            i = np.cumsum(np.isin(np.arange(dim), steps))
            cells.append(rows)
            pairs.append(np.stack([foot[:, i], top[:, np.arange(dim) - i]], axis=2))
    return np.concatenate(cells), find_rows(legs.pairs, np.concatenate(pairs).reshape(-1, 2)).reshape(-1, dim)
