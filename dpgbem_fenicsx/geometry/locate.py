"""Finds the cells that hold given points."""

from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

from ..support.arrays import Array, chunks
from ..support.errors import InputError
from ..support.parallel import total
from .cells import Cells
from .simplex import coordinates_in


def as_points(points: Any, dim: int) -> Array:
    """One point, or one point to a row, as an (n, dim) array. In 2D a third coordinate is dropped."""
    try:
        rows = np.array(points, dtype=np.float64, ndmin=2)
    except (TypeError, ValueError):
        raise InputError(f"Points must be rows of {dim} numbers.") from None
    if rows.size == 0:
        return np.empty((0, dim))
    if rows.ndim != 2 or rows.shape[1] not in (dim, 3):
        raise InputError(f"Points must be rows of {dim} numbers, but they have the shape {rows.shape}.")
    if not np.isfinite(rows).all():
        raise InputError("Points must have finite coordinates.")
    return np.ascontiguousarray(rows[:, :dim])


def locate(cells: Cells, points: Array) -> tuple[Array, Array]:
    """For points that all ranks know: the local cell, and the barycentric coordinates in it.

    A point in the closed body gets a cell on exactly one rank; otherwise the cell is −1.
    """
    found = np.full(len(points), -1)
    coordinates = np.zeros((len(points), cells.dim + 1))
    best = np.full(len(points), np.iinfo(np.int64).max)
    positions = cells.positions
    slack = 1e-15 * np.abs([cells.low, cells.high]).max()
    tree = dolfinx.geometry.bb_tree(cells.domain, cells.dim, padding=slack, entities=np.arange(cells.count, dtype="i4"))
    padded = np.zeros((len(points), 3), dtype=cells.domain.geometry.x.dtype)
    padded[:, : cells.dim] = points
    for part in chunks(len(points) if cells.count else 0, 1 << 14):
        links = dolfinx.geometry.compute_collisions_points(tree, padded[part])
        cell = links.array
        point = part.start + np.repeat(np.arange(links.num_nodes), np.diff(links.offsets))
        inside = coordinates_in(cells.corners[cell], points[point, None])[:, 0]
        thickness = cells.volumes[cell] / cells.diameters[cell] ** (cells.dim - 1)
        hits = np.flatnonzero(inside.min(axis=1) >= -1e-12 - slack / thickness)
        # On a facet the first cell in input order wins, whatever the partition.
        np.minimum.at(best, point[hits], positions[cell[hits]])
        hits = hits[positions[cell[hits]] == best[point[hits]]]
        found[point[hits]], coordinates[point[hits]] = cell[hits], inside[hits]
    found[total(cells.comm, best, MPI.MIN) != best] = -1
    return found, coordinates
