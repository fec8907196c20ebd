"""VTU, Medit and XDMF, through meshio. DOLFINx's XDMF files have several grids, which meshio does not read."""

import contextlib
import io
import tempfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import meshio
import numpy as np

from ..geometry.domain import UNTAGGED
from ..support.arrays import Array
from .raw_mesh import Block, RawMesh
from .text import decode

_TAG_ARRAYS = ("gmsh:physical", "medit:ref", "MaterialIDs", "CellEntityIds", "cell_tags", "tags", "tag", "name_to_read")
_XDMF_SHAPES = {"polyline": ("line", 1), "edge": ("line", 1), "triangle": ("triangle", 2), "tetrahedron": ("tetra", 3)}


def read_vtu(path: Path, _: bytes) -> RawMesh:
    return _through_meshio(meshio.vtu.read, path)


def read_medit(path: Path, data: bytes) -> RawMesh:
    if path.suffix.lower() == ".meshb":
        return _through_meshio(meshio.medit.read, path)
    lines = (line.split("#")[0].strip() for line in decode(data).splitlines())
    text = "\n".join(filter(None, lines)) + "\n"
    if "Dimension" not in text:
        raise ValueError("it lacks Medit's keyword Dimension")
    # meshio takes version 1 to mean single precision, though the text has all its digits.
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / "plain.mesh"
        plain.write_text("MeshVersionFormatted 2\n" + text[text.index("Dimension") :])
        return _through_meshio(meshio.medit.read, plain)


def _through_meshio(read: Any, path: Path) -> RawMesh:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        mesh = read(str(path))
    integral = [
        name for name, parts in mesh.cell_data.items() if parts[0].dtype.kind in "iu" and parts[0].size == len(parts[0])
    ]
    name = next((name for name in _TAG_ARRAYS if name in mesh.cell_data), integral[0] if len(integral) == 1 else None)
    blocks = []
    for index, block in enumerate(mesh.cells):
        tags = np.full(len(block), UNTAGGED) if name is None else mesh.cell_data[name][index].ravel().astype(np.int64)
        shape = block.type.removeprefix("VTK_LAGRANGE_").lower().rstrip("0123456789")
        shape = {"curve": "line", "tetrahedron": "tetra"}.get(shape, shape)
        blocks.append(Block(shape, block.dim, np.asarray(block.data, dtype=np.int64), tags))
    return RawMesh(np.asarray(mesh.points, dtype=np.float64), blocks, {})


def read_xdmf(path: Path, data: bytes) -> RawMesh:
    grids = [grid for grid in ElementTree.fromstring(data).iter("Grid") if grid.find("Topology") is not None]
    geometry = next((each for grid in grids for each in grid.iter("Geometry")), None)
    kinds = [(t.get("TopologyType") or t.get("Type") or "").lower() for grid in grids for t in grid.iter("Topology")]
    if geometry is None or "mixed" in kinds:
        return _through_meshio(meshio.xdmf.read, path)
    blocks: list[Block] = []
    for grid, kind in zip(grids, kinds, strict=True):
        if blocks and grid.find("Geometry") is not None:
            raise ValueError("it holds more than one mesh")
        shape, dim = _XDMF_SHAPES.get(kind.split("_")[0], (kind, 0 if kind == "polyvertex" else 3))
        nodes = _data_item(path, next(grid.iter("Topology"))).astype(np.int64)
        arrays = [_data_item(path, each) for each in grid.iter("Attribute") if each.get("Center") == "Cell"]
        tags = [array.ravel() for array in arrays if array.dtype.kind in "iu" and array.size == len(nodes)]
        blocks.append(Block(shape, dim, nodes, tags[0].astype(np.int64) if tags else np.full(len(nodes), UNTAGGED)))
    return RawMesh(_data_item(path, geometry).astype(np.float64), blocks, {})


def _data_item(path: Path, parent: ElementTree.Element) -> Array:
    item = next(parent.iter("DataItem"))
    shape, text = [int(size) for size in item.attrib["Dimensions"].split()], (item.text or "").strip()
    if item.get("Format", "XML") == "XML":
        integral = "int" in (item.get("NumberType") or item.get("DataType") or "").lower()
        return np.array(text.split(), dtype=np.int64 if integral else np.float64).reshape(shape)
    if item.get("Format") != "HDF":
        raise ValueError("its data are neither XML nor HDF5")
    import h5py  # slow to import

    name, dataset = text.rsplit(":", 1)
    if not (path.parent / name).is_file():
        raise ValueError(f"its data file {name} is missing")
    with h5py.File(path.parent / name, "r") as file:
        return np.asarray(file[dataset]).reshape(shape)
