"""From a mesh file to a checked, distributed domain."""

import os
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..adaptivity.uniform import refined_domain
from ..geometry import simplex
from ..geometry.cells import check_cells
from ..geometry.domain import UNTAGGED, Domain, Groups
from ..geometry.table import CellTable
from ..support.arrays import Array, unique_rows
from ..support.errors import AccuracyWarning, InputError, place, positive_number
from ..support.parallel import Comm, together
from .gmsh import read_gmsh
from .raw_mesh import RawMesh
from .text import read_bytes

_SHAPES = {1: "line", 2: "triangle", 3: "tetra"}
_FLATNESS = 1e-6  # relative to the body; single precision is common in files


class _Tagged(NamedTuple):
    """Distinct elements with one label each. Labels beyond the file's tags stand for combinations of groups."""

    vertices: Array
    labels: Array
    groups: Groups


def read_mesh(
    path: str | os.PathLike[str], refine: int = 0, *, scale: float = 1.0, comm: Comm = MPI.COMM_WORLD
) -> Domain:
    """Read triangles or tetrahedra, with their tags, from Gmsh (.msh), XDMF, VTU or Medit (.mesh, .meshb).

    Rank 0 reads the file, and then spreads it. Curved cells are straightened, and a flat mesh in space is turned into
    the plane; each gives an `AccuracyWarning`.

    Args:
        refine: Uniform refinements, each halving h.
        scale: Multiplies all coordinates.
    """
    path, scale = Path(path), positive_number("scale", scale)
    with together(comm):
        if comm.rank == 0:
            raw = _read(path)
            try:
                points, cells, facets = _clean(raw, path.name)
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
    dim, cell_groups, facet_groups = comm.bcast(
        (points.shape[1], cells.groups, facets.groups) if comm.rank == 0 else None
    )
    if comm.rank == 0:
        arrays = (points * scale, cells.vertices, cells.labels, np.column_stack([facets.vertices, facets.labels]))
        table = CellTable.from_arrays(comm, *arrays)
    else:
        table = CellTable.from_arrays(comm, np.empty((0, dim)), np.empty((0, dim + 1), dtype=np.int64))
    return refined_domain(comm, table, refine, cell_groups=cell_groups, facet_groups=facet_groups)


def _read(path: Path) -> RawMesh:
    data, suffix = read_bytes(path, "mesh file"), path.suffix.lower()
    if suffix not in (".msh", ".xdmf", ".xmf", ".vtu", ".mesh", ".meshb"):
        raise InputError(f"{path}: a mesh file must end in .msh, .xdmf, .vtu, .mesh or .meshb.")
    if not data.strip():
        raise InputError(f"The mesh file {path} is empty.")
    try:
        if suffix == ".msh":
            return read_gmsh(data)
        from .other_formats import read_medit, read_vtu, read_xdmf  # meshio is slow to import

        return {".vtu": read_vtu, ".mesh": read_medit, ".meshb": read_medit}.get(suffix, read_xdmf)(path, data)
    except Exception as error:  # the readers raise all kinds on damaged files
        raise InputError(f"The mesh file {path} cannot be read: {str(error) or 'it is damaged'}.") from error


def _clean(raw: RawMesh, name: str) -> tuple[Array, _Tagged, _Tagged]:
    blocks = [block for block in raw.blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim < 2:
        raise InputError("There are no triangles or tetrahedra. Gmsh saves only the physical groups, if there are any.")
    for block in blocks:
        if block.nodes.min() < 0 or block.nodes.max() >= len(raw.points):
            raise InputError(f"A {block.shape} refers to a node that is missing.")
        if block.dim == dim and block.shape != _SHAPES[dim]:
            where = place(raw.points[block.nodes[0]].mean(axis=0))
            raise InputError(
                f"There is a cell of type {block.shape} at {where}; only triangles and tetrahedra are supported."
            )
    if any(block.dim == dim and block.nodes.shape[1] > dim + 1 for block in blocks):
        warnings.warn(f"{name} has cells of higher order, which are straightened.", AccuracyWarning, stacklevel=3)
    cells, facets = _merge(raw, dim), _merge(raw, dim - 1)
    used = np.unique(cells.vertices)
    for node in used[~np.isfinite(raw.points[used]).all(axis=1)][:1]:
        raise InputError(f"The node at {place(raw.points[node])} is not finite.")
    points = _flatten(raw.points, used, name) if dim == 2 else raw.points
    if points.shape[1] != dim:
        raise InputError("Tetrahedra need three coordinates.")
    check_cells(points[cells.vertices])
    sides, index = unique_rows(cells.vertices[:, simplex.subsimplices(dim, dim - 1)].reshape(-1, dim))
    for side in sides[np.bincount(index) > 2][:1]:
        raise InputError(
            f"The mesh is not a manifold: over two cells share the facet at {place(points[side].mean(axis=0))}."
        )
    return points, cells, facets


def _merge(raw: RawMesh, dim: int) -> _Tagged:
    blocks = [block for block in raw.blocks if block.shape == _SHAPES[dim]]
    listed = np.concatenate([np.empty((0, dim + 1), dtype=np.int64), *(block.nodes[:, : dim + 1] for block in blocks)])
    tags = np.concatenate([np.empty(0, dtype=np.int64), *(block.tags for block in blocks)])
    if (np.abs(tags[tags != UNTAGGED]) >= 2**30).any():
        raise InputError("Tags must lie below 2^30.")
    vertices, element = unique_rows(np.sort(listed, axis=1))
    labels = np.full(len(vertices), UNTAGGED)
    members: dict[int, tuple[int, ...]] = {UNTAGGED: ()}  # label → its groups
    present = np.unique(tags[tags != UNTAGGED]).tolist()
    for tag in present:
        inside = element[tags == tag]
        before = labels[inside]
        for label in np.unique(before).tolist():
            new = tag if label == UNTAGGED else max(present[-1], *members) + 1
            members[new] = (*members[label], tag)
            labels[inside[before == label]] = new
    groups: dict[int | str, tuple[int, ...]] = {t: tuple(k for k, own in members.items() if t in own) for t in present}
    for (named_dim, tag), name in raw.names.items():
        if named_dim == dim:
            groups[name] = groups.get(name, ()) + groups.get(tag, ())
    return _Tagged(vertices, labels, groups)


def _flatten(points: Array, used: Array, name: str) -> Array:
    """Coordinates in the plane of a mesh of triangles."""
    if points.shape[1] == 2:
        return points
    spans, centre = np.ptp(points[used], axis=0), points[used].mean(axis=0)
    if spans[2] <= 1e-12 * spans.max():
        return points[:, :2]
    normal = np.linalg.svd(points[used] - centre, full_matrices=False)[2][-1]
    heights = np.abs((points[used] - centre) @ normal)
    if heights.max() > _FLATNESS * spans.max():
        where = place(points[used[np.argmax(heights)]])
        raise InputError(
            f"The triangles form a curved surface, which leaves its mean plane most at {where}. "
            "A body in 3D needs a mesh of tetrahedra."
        )
    steepest = np.argmax(np.abs(normal))
    if spans[steepest] <= _FLATNESS * spans.max():
        axes = np.delete(np.eye(3), steepest, axis=0)
    else:  # the first axis is level, and the second rises
        level = np.cross([0, 0, 1], normal) / np.hypot(*normal[:2])
        axes = np.array([level, np.cross(normal, level)])
        axes[0] *= np.sign(level[np.argmax(np.abs(level))])
    along_x, along_y = map(place, axes.round(12) + 0.0)
    message = f"{name} is flat, and is turned into the plane: x runs along {along_x}, and y along {along_y}."
    warnings.warn(message, AccuracyWarning, stacklevel=4)
    return points @ axes.T
