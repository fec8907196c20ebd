"""From error indicators to the next mesh: bisect along the boundary and in the bulk, or slice across the layer."""

from dataclasses import replace

import numpy as np

from ..coupling.indicators import Squares
from ..geometry import simplex
from ..geometry.cells import Cells
from ..geometry.domain import INTERIOR
from ..support.arrays import Array, find_rows
from ..support.parallel import Directory, even_share, gather_all, total
from .bisection import Snap
from .marking import doerfler
from .plan import Plan
from .slicing import Slices


def refined(plan: Plan, cells: Cells, squares: Squares, variation: Array | None, theta: float, snap: Snap) -> Plan:
    """The next plan. A marked cell has all its edges halved, and so has a marked boundary facet."""
    comm, base, slices = plan.comm, plan.base, plan.slices
    in_table_order = Directory(comm, len(plan.table), cells.positions).write
    errors, facets = in_table_order(squares.cells), squares.facets[even_share(comm, len(squares.facets))]
    levels = plan.levels
    if slices is None or levels is None or variation is None:
        marked, marked_facets = doerfler(comm, [errors, facets], theta)
    else:
        floors = np.concatenate([[0], levels[:-1]])
        across = errors * _share_across(slices, in_table_order(variation))
        across *= (levels - floors > 4 * plan.thinnest)[slices.slabs]
        # Bisection doubles all pieces of a base cell, and a new level all those of a slab. So each piece competes
        # with the mean of its kind, which is the gain for each new cell.
        along = np.bincount(slices.parents, errors - across, len(base)) / np.bincount(
            slices.parents, minlength=len(base)
        )
        sums, sizes = (
            total(comm, np.bincount(slices.slabs + 1, each, len(levels) + 1) * 1.0) for each in (across, None)
        )
        across = (sums / np.maximum(sizes, 1))[slices.slabs + 1]
        marked, cut, marked_facets = doerfler(comm, [along[slices.parents], across, facets], theta)
        halved = total(comm, np.bincount(slices.slabs[cut] + 1, minlength=len(levels) + 1))[1:] > 0
        levels = np.union1d(levels, (floors + levels)[halved] / 2)

    if slices is not None:
        marked = np.bincount(slices.parents, marked, len(base)) > 0
    edges = np.repeat(marked[:, None], 3 * (base.dim - 1), axis=1)
    cell, side = np.nonzero(base.facet_tags != INTERIOR)
    vertices = np.sort(base.vertices[cell[:, None], simplex.subsimplices(base.dim, base.dim - 1)[side]], axis=1)
    chosen = gather_all(comm, marked_facets)[find_rows(plan.boundary.facets, plan.boundary.vertex_index(vertices))]
    in_facet = (simplex.subsimplices(base.dim, 1) != side[chosen, None, None]).all(axis=2)
    np.logical_or.at(edges, cell[chosen], in_facet)
    edges &= simplex.edge_lengths(base.corners) > 100 * plan.thinnest
    return replace(plan, levels=levels).bisected(edges, snap)


def _share_across(slices: Slices, variation: Array) -> Array:
    """The part of each cell's error that more levels would remove, from the variation along its sorted edges."""
    share, rows = np.zeros(len(slices.slabs)), np.flatnonzero(slices.slabs >= 0)
    order = np.argsort(slices.table.vertices[rows], axis=1)
    lengths = simplex.edge_lengths(slices.table.corners[rows[:, None], order])
    ends = slices.on_ceiling[rows[:, None], order][:, simplex.subsimplices(slices.table.dim, 1)]
    crosses, squares = ends[..., 0] != ends[..., 1], np.sum(variation[rows] ** 2, axis=2)
    # The longer edges between the two levels are diagonals, which run along the layer too.
    shortest = np.argmin(np.where(crosses, lengths * (1 + 1e-6 * np.arange(lengths.shape[1])), np.inf), axis=1)
    across, along = squares[np.arange(len(rows)), shortest], np.where(crosses, 0, squares).max(axis=1)
    share[rows] = across / np.maximum(across + along, 1e-300)
    return share
