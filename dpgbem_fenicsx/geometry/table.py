"""Meshes as plain tables of cells: the form in which they are refined and stored."""

from dataclasses import dataclass, fields, replace
from typing import Any

import basix.ufl
import dolfinx
import numpy as np

from ..support.arrays import Array, find_rows, unique_rows
from ..support.parallel import Comm, Directory, block_start, number_rows
from . import simplex
from .cells import Cells
from .domain import INTERIOR, UNTAGGED, Domain

_FEWEST_CELLS_TO_PARTITION = 32  # per rank; graph partitioners fail on tiny meshes


@dataclass(frozen=True)
class CellTable:
    """One rank's block of a global list of cells. The list does not depend on the number of ranks.

    Attributes:
        vertices: (cell, vertex) global numbers, without gaps.
        corners: (cell, vertex, axis) coordinates.
        facet_tags: (cell, vertex) the label of the opposite facet.
        tags: The label of each cell.
        roots: The position of the cell's ancestor in the user's mesh.
    """

    vertices: Array
    corners: Array
    facet_tags: Array
    tags: Array
    roots: Array

    @property
    def dim(self) -> int:
        return self.corners.shape[2]

    def __len__(self) -> int:
        return len(self.vertices)

    def columns(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def take(self, rows: Any) -> "CellTable":
        return CellTable(**{name: column[rows] for name, column in self.columns().items()})

    def reordered(self, order: Array) -> "CellTable":
        """The same cells with their vertices in another order."""
        rows = np.arange(len(self))[:, None]
        return replace(
            self, **{name: getattr(self, name)[rows, order] for name in ("vertices", "corners", "facet_tags")}
        )

    def vertex_count(self, comm: Comm) -> int:
        return max(comm.allgather(int(self.vertices.max(initial=-1)))) + 1

    def balanced(self, comm: Comm, positions: Array | None = None) -> "CellTable":
        """The same list, or its rows moved to `positions`, in blocks of equal size."""
        if positions is None:
            if comm.size == 1:
                return self
            positions = block_start(comm, len(self)) + np.arange(len(self))
        directory = Directory.even(comm, comm.allreduce(len(self)), positions)
        return CellTable(**{name: directory.write(column) for name, column in self.columns().items()})

    @staticmethod
    def join(tables: list["CellTable"]) -> "CellTable":
        return CellTable(**{name: np.concatenate([getattr(t, name) for t in tables]) for name in tables[0].columns()})

    @staticmethod
    def of(cells: Cells) -> "CellTable":
        numbers = number_rows(cells.comm, cells.vertices.reshape(-1, 1))[0].reshape(cells.vertices.shape)
        table = CellTable(numbers, cells.corners, cells.facet_tags, cells.tags, cells.positions)
        return table.balanced(cells.comm, cells.positions)

    @staticmethod
    def from_arrays(
        comm: Comm, points: Array, vertices: Array, tags: Array | None = None, tagged: Array | None = None
    ) -> "CellTable":
        """Spread a mesh that rank 0 holds; others pass no cells. `tagged` has rows of facet vertices and a label."""
        dim = points.shape[1]
        facets = np.sort(vertices[:, simplex.subsimplices(dim, dim - 1)], axis=2).reshape(-1, dim)
        distinct, index = unique_rows(facets)
        labels = np.full(len(distinct) + 1, UNTAGGED)
        if tagged is not None:
            labels[find_rows(distinct, np.sort(tagged[:, :dim], axis=1))] = tagged[:, dim]
        facet_tags = np.where(np.bincount(index)[index] == 1, labels[index], INTERIOR).reshape(vertices.shape)
        numbers = np.unique(vertices, return_inverse=True)[1].reshape(vertices.shape)
        tags = np.full(len(vertices), UNTAGGED) if tags is None else tags
        return CellTable(numbers, points[vertices], facet_tags, tags, np.arange(len(vertices))).balanced(comm)

    def to_cells(self, comm: Comm, **carried: Any) -> Cells:
        """Partition the table into a new DOLFINx mesh, with the groups and the shape that `Domain` takes."""
        directory = Directory.even(comm, self.vertex_count(comm), self.vertices.ravel())
        mesh = create_mesh(comm, self.vertices, directory.write(self.corners.reshape(-1, self.dim)))
        cells = Cells(Domain(mesh, **carried))
        rows = Directory(comm, len(self), cells.positions)
        cells.tags = rows.read(self.tags)
        facet_tags = rows.read(np.take_along_axis(self.facet_tags, np.argsort(self.vertices, axis=1), axis=1))
        cells.facet_tags = np.where(cells.facet_tags == INTERIOR, INTERIOR, np.maximum(facet_tags, UNTAGGED))
        cells.domain.cell_tags = _mesh_tags(mesh, self.dim, np.arange(cells.count), cells.tags)
        cells.domain.facet_tags = _mesh_tags(mesh, self.dim - 1, cells.entities(self.dim - 1), cells.facet_tags)
        return cells


def create_mesh(comm: Comm, vertices: Array, points: Array) -> dolfinx.mesh.Mesh:
    """A DOLFINx mesh from this rank's blocks of cells and of points."""
    dim = points.shape[1]
    element = basix.ufl.element("Lagrange", simplex.CELL_TYPES[dim], 1, shape=(dim,))
    partitioner = None
    if comm.size > 1 and comm.allreduce(len(vertices)) < _FEWEST_CELLS_TO_PARTITION * comm.size:

        def stay(*_: Any) -> Any:
            return dolfinx.cpp.graph.AdjacencyList_int32(np.full((len(vertices), 1), comm.rank, dtype=np.int32))

        partitioner = stay
    return dolfinx.mesh.create_mesh(comm, vertices, element, points, partitioner)


def _mesh_tags(mesh: dolfinx.mesh.Mesh, dim: int, entities: Array, labels: Array) -> dolfinx.mesh.MeshTags | None:
    tagged = labels > UNTAGGED
    if mesh.comm.allreduce(int(tagged.sum())) == 0:
        return None
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    order = np.argsort(entities[tagged])
    return dolfinx.mesh.meshtags(
        mesh, dim, entities[tagged][order].astype(np.int32), labels[tagged][order].astype(np.int32)
    )
