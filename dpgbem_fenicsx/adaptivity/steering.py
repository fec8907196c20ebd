"""From error indicators to the next mesh: bisect along the boundary and in the bulk, or slice across the layer."""

from dataclasses import replace

import numpy as np

from ..coupling.indicators import Squares
from ..geometry import simplex
from ..geometry.cells import Cells
from ..geometry.domain import INTERIOR, Snap
from ..support.arrays import Array, find_rows
from ..support.parallel import Directory, even_share, gather_all, total
from .marking import doerfler
from .plan import Plan
from .slicing import Slices

_NEARLY_LONGEST = 0.9513


def refined(plan: Plan, cells: Cells, squares: Squares, variation: Array | None, theta: float, snap: Snap) -> Plan:
    """The next plan. Without the `variation` along the cells' edges, its levels stay as they are."""
    comm, base, slices, levels = plan.comm, plan.base, plan.slices, plan.levels
    in_table_order = Directory(comm, len(plan.table), cells.positions).write
    errors = in_table_order(squares.cells)
    cell, side = np.nonzero(base.facet_tags != INTERIOR)
    vertices = np.sort(base.vertices[cell[:, None], simplex.subsimplices(base.dim, base.dim - 1)[side]], axis=1)
    facet = find_rows(plan.boundary.facets, plan.boundary.vertex_index(vertices))
    lengths = simplex.edge_lengths(base.corners)
    # In 2D, what is marked has all its edges halved, as in the paper. In 3D that would spread to most of the mesh,
    # so only its longest edges are taken, unless the refinement is uniform.
    fraction = 0.0 if base.dim == 2 or theta == 1 else _NEARLY_LONGEST

    if slices is None or levels is None:
        marked, marked_facets = doerfler(comm, [errors, squares.facets[even_share(comm, len(squares.facets))]], theta)
        chosen = gather_all(comm, marked_facets)[facet]
        in_facet = (simplex.subsimplices(base.dim, 1) != side[chosen, None, None]).all(axis=2)
        edges = _longest(lengths, marked[:, None], fraction)
        np.logical_or.at(edges, cell[chosen], _longest(lengths[cell[chosen]], in_facet, fraction))
    else:
        floors = np.concatenate([[0], levels[:-1]])
        across = errors * (0 if variation is None else _share_across(slices, in_table_order(variation)))
        across *= (levels - floors > 4 * plan.thinnest)[slices.slabs]
        along = np.bincount(slices.parents, errors - across, len(base))
        along = along + np.bincount(cell, squares.facets[facet], len(base))
        # Bisection doubles all pieces of a base cell, and a new level all those of a slab. So each piece competes
        # with the mean of its kind, which is the gain for each new cell.
        along = (along / np.bincount(slices.parents, minlength=len(base)))[slices.parents]
        sums, sizes = (total(comm, 1.0 * np.bincount(slices.slabs + 1, w, len(levels) + 1)) for w in (across, None))
        marked, cut = doerfler(comm, [along, (sums / np.maximum(sizes, 1))[slices.slabs + 1]], theta)
        halved = total(comm, np.bincount(slices.slabs[cut] + 1, minlength=len(levels) + 1))[1:] > 0
        levels = np.union1d(levels, (floors + levels)[halved] / 2)
        edges = _longest(lengths, np.bincount(slices.parents, marked, len(base))[:, None] > 0, fraction)

    edges &= lengths > 100 * plan.thinnest
    return replace(plan, levels=levels).bisected(edges, snap)


def _longest(lengths: Array, among: Array, fraction: float) -> Array:
    """(cell, edge) whether an edge is `among` the candidates, and at least `fraction` of its cell's longest one."""
    return among & (lengths >= fraction * (lengths * among).max(axis=1, keepdims=True))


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
