"""From error indicators to the next mesh: bisect along the boundary and in the bulk, or slice across the layer."""

import numpy as np

from ..coupling.indicators import Squares
from ..geometry import simplex
from ..geometry.cells import Cells
from ..geometry.domain import INTERIOR
from ..support.arrays import Array, find_rows, unique_rows
from ..support.parallel import Directory, even_share, gather_all
from .bisection import Snap
from .marking import doerfler
from .plan import Plan
from .slicing import Slices


def refined(plan: Plan, cells: Cells, squares: Squares, variation: Array | None, theta: float, snap: Snap) -> Plan:
    """The next plan. A marked cell has all its edges halved, and so has a marked boundary facet."""
    comm, base, slices = plan.comm, plan.base, plan.slices
    in_table_order = Directory(comm, len(plan.table), cells.positions).write
    errors, facets = in_table_order(squares.cells), squares.facets[even_share(comm, len(squares.facets))]
    levels = None
    if slices is None or plan.levels is None or variation is None:
        marked, marked_facets = doerfler(comm, [errors, facets], theta)
    else:
        across = errors * _share_across(slices, in_table_order(variation)) * (slices.depths > 4 * plan.thinnest)
        # Bisection doubles all pieces of a base cell, so they compete with their mean.
        along = np.bincount(slices.parents, errors - across, len(base)) / np.bincount(slices.parents, minlength=len(base))
        marked, cut, marked_facets = doerfler(comm, [along[slices.parents], across, facets], theta)
        feet, depths = slices.feet[cut].ravel(), np.repeat(slices.depths[cut], base.dim)
        distinct = np.unique(depths)
        requests = unique_rows(np.column_stack([feet, np.searchsorted(distinct, depths)]))[0]
        levels = plan.levels.halved(gather_all(comm, requests[:, 0]), gather_all(comm, distinct[requests[:, 1]]))

    if slices is not None:
        marked = np.bincount(slices.parents, marked, len(base)) > 0
    edges = np.repeat(marked[:, None], 3 * (base.dim - 1), axis=1)
    cell, side = np.nonzero(base.facet_tags != INTERIOR)
    vertices = np.sort(base.vertices[cell[:, None], simplex.subsimplices(base.dim, base.dim - 1)[side]], axis=1)
    chosen = gather_all(comm, marked_facets)[find_rows(plan.boundary.facets, plan.boundary.vertex_index(vertices))]
    in_facet = (simplex.subsimplices(base.dim, 1) != side[chosen, None, None]).all(axis=2)
    np.logical_or.at(edges, cell[chosen], in_facet)
    edges &= simplex.edge_lengths(base.corners) > 100 * plan.thinnest
    return plan.bisected(edges, snap, levels)


def _share_across(slices: Slices, variation: Array) -> Array:
    """The part of each cell's error that more cuts would remove, from the variation along its sorted edges."""
    share, thin = np.zeros(len(slices.thin)), np.flatnonzero(slices.thin)
    dim, rows = slices.table.dim, np.arange(len(thin))
    first, second = simplex.subsimplices(dim, 1).T
    edge_between = np.zeros((dim + 1, dim + 1), dtype=np.int64)
    edge_between[first, second] = edge_between[second, first] = np.arange(len(first))
    rank = np.argsort(np.argsort(slices.table.vertices[thin], axis=1), axis=1)
    old, new = rank[rows, slices.moved[thin]], rank[:, dim]

    def squared(a: Array, b: Array) -> Array:
        return np.sum(variation[thin, edge_between[a, b]] ** 2, axis=1)

    across, along = squared(old, new), np.zeros(len(thin))
    for step in range(1, dim):
        # Of the two long edges to another vertex, one runs parallel to Γ, and the other also crosses the layer.
        other = rank[rows, (slices.moved[thin] + step) % dim]
        along = np.maximum(along, np.minimum(squared(other, old), squared(other, new)))
    share[thin] = across / np.maximum(across + along, 1e-300)
    return share
