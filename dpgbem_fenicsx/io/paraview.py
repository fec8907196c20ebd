"""Files for ParaView: the fields and indicators in the body, and the exterior solution on its boundary."""

from pathlib import Path
from xml.etree import ElementTree

import basix
import dolfinx
import numpy as np

from ..coupling.solution import Discrete
from ..geometry import simplex
from ..geometry.domain import UNTAGGED
from ..support.arrays import Array
from ..support.parallel import together
from .files import atomically

type _Data = dict[str, Array]


def write_paraview(folder: Path, discrete: Discrete) -> list[Path]:
    """Write solution.vtu, or under MPI solution.pvtu with a part from each rank, and boundary.vtu. Collective."""
    comm = discrete.cells.comm
    parts = [f"solution-part{rank}.vtu" for rank, count in enumerate(comm.allgather(discrete.cells.count)) if count]
    main = folder / ("solution.vtu" if comm.size == 1 else "solution.pvtu")
    with together(comm):
        points, kind, nodes, point_data, cell_data = _body(discrete)
        if discrete.cells.count:
            path = main if comm.size == 1 else folder / f"solution-part{comm.rank}.vtu"
            _write(path, points, kind, nodes, point_data, cell_data)
    with together(comm):
        if comm.rank == 0:
            if comm.size > 1:
                _write_index(main, parts, point_data, cell_data)
            _write(folder / "boundary.vtu", *_surface(discrete))
    return [main, folder / "boundary.vtu"]


def _body(discrete: Discrete) -> tuple[Array, str, Array, _Data, _Data]:
    """Constants are cell data. Higher degrees are point data on cells that share no points, since they jump."""
    cells, dim, degree = discrete.cells, discrete.cells.dim, discrete.spaces.degree
    cell_data = {"est_omega": discrete.indicators, "tag": np.where(cells.tags == UNTAGGED, -1, cells.tags)}
    element = basix.create_element(
        basix.ElementFamily.P, simplex.CELL_TYPES[dim], max(degree, 1), basix.LagrangeVariant.equispaced
    )
    nodes = simplex.barycentric(element.points)
    nodes = nodes[np.argsort(dolfinx.cpp.io.perm_vtk(cells.domain.topology.cell_type, len(nodes)))]
    # VTK wants positive cells, so the others swap two vertices.
    both = np.array([nodes, nodes[:, [1, 0, *range(2, dim + 1)]]])
    negative = (simplex.determinants(cells.corners) < 0).astype(int)
    points = (both[negative] @ cells.corners).reshape(-1, dim)
    connectivity = np.arange(len(points)).reshape(cells.count, len(nodes))
    if degree == 0:
        values = discrete.fields[:, :, 0]
        numbers = np.take_along_axis(cells.vertices, both.argmax(axis=2)[negative], axis=1)
        _, first, connectivity = np.unique(numbers, return_index=True, return_inverse=True)
        points = points[first]
    else:
        basis = np.array([simplex.legendre(degree, each) for each in both])
        values = (basis[negative] @ discrete.fields.transpose(0, 2, 1)).reshape(-1, dim + 2)
    fields = {"u": values[:, 0], "sigma": _in_space(values[:, 1:-1]), "rho": values[:, -1]}
    kind = "VTK_LAGRANGE_TRIANGLE" if degree > 1 else "triangle" if dim == 2 else "tetra"
    return points, kind, connectivity, *((fields, cell_data) if degree else ({}, fields | cell_data))


def _surface(discrete: Discrete) -> tuple[Array, str, Array, _Data, _Data]:
    spaces, boundary = discrete.spaces, discrete.spaces.boundary
    cell_data = {
        "normal_derivative_uc": discrete.cauchy[spaces.trace_size :: spaces.flux_width] / boundary.unit,
        "est_gamma": discrete.facet_indicators,
        "component": boundary.components,
    }
    facets = np.where(boundary.orientation[:, None] > 0, boundary.facets, boundary.facets[:, ::-1])
    point_data = {"uc": discrete.cauchy[: len(boundary.points)] + discrete.constant}
    return (
        boundary.physical(boundary.points),
        "line" if boundary.dim == 2 else "triangle",
        facets,
        point_data,
        cell_data,
    )


def _in_space(vectors: Array) -> Array:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _write(path: Path, points: Array, kind: str, nodes: Array, point_data: _Data, cell_data: _Data) -> None:
    import meshio  # slow to import

    listed = {name: [values] for name, values in cell_data.items()}
    with atomically(path) as draft:
        meshio.vtu.write(draft, meshio.Mesh(_in_space(points), [(kind, nodes)], point_data, listed), compression=None)


def _write_index(path: Path, parts: list[str], point_data: _Data, cell_data: _Data) -> None:
    root = ElementTree.Element("VTKFile", type="PUnstructuredGrid", version="0.1")
    grid = ElementTree.SubElement(root, "PUnstructuredGrid", GhostLevel="0")
    for name, arrays in (
        ("PPoints", {"Points": np.empty((0, 3))}),
        ("PPointData", point_data),
        ("PCellData", cell_data),
    ):
        section = ElementTree.SubElement(grid, name)
        for key, values in arrays.items():
            width = str(values.shape[1] if values.ndim > 1 else 1)
            ElementTree.SubElement(
                section, "PDataArray", type=values.dtype.name.title(), Name=key, NumberOfComponents=width
            )
    for part in parts:
        ElementTree.SubElement(grid, "Piece", Source=part)
    with atomically(path) as draft:
        ElementTree.ElementTree(root).write(draft, xml_declaration=True)
