"""Gmsh's formats 2.2 and 4.1, as text or binary.

meshio's reader fails on partly tagged files, and keeps one group for each element.
"""

import re
from collections.abc import Iterator

import numpy as np

from ..geometry.domain import UNTAGGED
from ..support.arrays import Array
from .raw_mesh import Block, RawMesh
from .text import decode

# Gmsh's element type → shape, dimension, nodes
_TYPES = {
    number: (shape, dim, count)
    for shape, dim, counts in (
        ("point", 0, {15: 1}),
        ("line", 1, {1: 2, 8: 3, 26: 4, 27: 5, 28: 6}),
        ("triangle", 2, {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21}),
        ("tetra", 3, {4: 4, 11: 10, 29: 20, 30: 35, 31: 56}),
        ("quadrilateral", 2, {3: 4, 10: 9, 16: 8, 36: 16}),
        ("hexahedron", 3, {5: 8, 12: 27, 17: 20, 92: 64}),
        ("prism", 3, {6: 6, 13: 18, 18: 15}),
        ("pyramid", 3, {7: 5, 14: 14, 19: 13}),
    )
    for number, count in counts.items()
}


class _Section:
    """The numbers of one section, read in turn. Kinds are "int", "size" and "real"."""

    def __init__(self, data: bytes, name: str, dtypes: dict[str, str] | None) -> None:
        opening = re.search(rb"(?m)^[ \t]*\$" + name.encode() + rb"[ \t\r]*\n", data)
        end = data.find(b"$End" + name.encode(), opening.end()) if opening else -1
        if opening is None or end < 0:
            raise ValueError(f"its ${name} section is missing or cut off")
        self._name, self._dtypes, self._at = name, dtypes, 0
        self.body = data[opening.end() : end]
        if dtypes is None:
            self._values = np.array(self.body.split(), dtype=np.float64)

    def take(self, kind: str, count: int) -> Array:
        size = 1 if self._dtypes is None else np.dtype(self._dtypes[kind]).itemsize
        start, self._at = self._at, self._at + int(count) * size
        if count < 0 or self._at > len(self._values if self._dtypes is None else self.body):
            raise ValueError(f"its ${self._name} section is shorter than it says")
        if self._dtypes is None:
            values = self._values[start : self._at]
        else:
            values = np.frombuffer(self.body[start : self._at], self._dtypes[kind])
        return values.astype(np.float64 if kind == "real" else np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def count_line(self) -> int:
        """Format 2.2 begins a section with a count, which is text even in binary files."""
        if self._dtypes is None:
            return self.one("int")
        self._at = self.body.index(b"\n") + 1
        return int(self.body[: self._at])

    def finish(self) -> None:
        if self._at < len(self._values) if self._dtypes is None else self.body[self._at :].strip():
            raise ValueError(f"its ${self._name} section is longer than it says")


def read_gmsh(data: bytes) -> RawMesh:
    """Raises ValueError with the reason if the data are no valid mesh."""
    if not re.search(rb"\$MeshFormat\s+\S+\s+1\s", data[:4096]):
        data = decode(data).encode()
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])[ \t\r]*\n", data)
    if header is None:
        raise ValueError("it does not begin with $MeshFormat")
    version, dtypes = header[1].decode(errors="replace"), None
    if header[2] == b"1":
        order = "<" if data[header.end()] == 1 else ">"
        dtypes = {"int": order + "i4", "size": order + "u" + header[3].decode(), "real": order + "f8"}
    if version != "4.1" and not version.startswith("2"):
        raise ValueError(f"it has Gmsh's format {version}; save it as 4.1 or 2.2")
    if b"$PartitionedEntities" in data:
        raise ValueError("it is partitioned; save it unpartitioned")
    nodes, elements = _Section(data, "Nodes", dtypes), _Section(data, "Elements", dtypes)
    if version == "4.1":
        groups = _groups_4(_Section(data, "Entities", dtypes)) if b"$Entities" in data else {}
        (numbers, points), blocks = _nodes_4(nodes), list(_elements_4(elements, groups))
    else:
        (numbers, points), blocks = _nodes_2(nodes, dtypes), list(_elements_2(elements, dtypes is not None))
    nodes.finish()
    elements.finish()

    ranking = np.argsort(numbers)
    if len(numbers) == 0 or (np.diff(numbers[ranking]) == 0).any():
        raise ValueError("it has no nodes, or two with the same number")

    def rows(wanted: Array) -> Array:
        found = ranking[np.minimum(np.searchsorted(numbers[ranking], wanted), len(numbers) - 1)]
        for number in wanted[numbers[found] != wanted][:1]:
            raise ValueError(f"an element refers to node {number}, which is missing")
        return found

    listing = re.search(rb"(?s)\$PhysicalNames(.*?)\$EndPhysicalNames", data)
    named = re.findall(r'(?m)^\s*(\d)\s+(\d+)\s+"(.*)"', decode(listing[1])) if listing else []
    names = {(int(dim), int(tag)): name for dim, tag, name in named}
    return RawMesh(points, [block._replace(nodes=rows(block.nodes)) for block in blocks], names)


def _element_type(number: int) -> tuple[str, int, int]:
    if number not in _TYPES:
        raise ValueError(f"it has elements of Gmsh's type {number}; only triangles and tetrahedra are supported")
    return _TYPES[number]


def _nodes_2(section: _Section, dtypes: dict[str, str] | None) -> tuple[Array, Array]:
    count = section.count_line()
    if dtypes is None:
        table = section.take("real", 4 * count).reshape(count, 4)
        return table[:, 0].astype(np.int64), table[:, 1:]
    words = section.take("int", 7 * count).reshape(count, 7)  # a number, then three doubles
    return words[:, 0], words[:, 1:].astype(dtypes["int"]).view(dtypes["real"]).astype(np.float64)


def _elements_2(section: _Section, binary: bool) -> Iterator[Block]:
    found: dict[int, list[Array]] = {}
    remaining = section.count_line()
    while remaining > 0:
        if binary:
            kind, count, tags = section.take("int", 3).tolist()
        else:
            (_, kind, tags), count = section.take("int", 3).tolist(), 1
        width = tags + _element_type(kind)[2]
        rows = section.take("int", count * (width + binary)).reshape(count, -1)[:, -width:]
        found.setdefault(kind, []).append(np.hstack([rows[:, :1] * (tags > 0), rows[:, tags:]]))
        remaining -= count
    for kind, parts in found.items():
        rows = np.vstack(parts)
        yield Block(*_TYPES[kind][:2], rows[:, 1:], np.where(rows[:, 0] == 0, UNTAGGED, np.abs(rows[:, 0])))


def _groups_4(section: _Section) -> dict[tuple[int, int], list[int]]:
    groups = {}
    for dim, count in enumerate(section.take("size", 4)):
        for _ in range(count):
            entity = section.one("int")
            section.take("real", 6 if dim else 3)
            groups[dim, entity] = np.abs(section.take("int", section.one("size"))).tolist()
            if dim:
                section.take("int", section.one("size"))
    return groups


def _nodes_4(section: _Section) -> tuple[Array, Array]:
    numbers, points = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))]
    for _ in range(section.take("size", 4)[0]):
        (dim, _, parametric), count = section.take("int", 3), section.one("size")
        numbers.append(section.take("size", count))
        width = 3 + dim * parametric
        points.append(section.take("real", count * width).reshape(count, width)[:, :3])
    return np.concatenate(numbers), np.concatenate(points)


def _elements_4(section: _Section, groups: dict[tuple[int, int], list[int]]) -> Iterator[Block]:
    for _ in range(section.take("size", 4)[0]):
        (dim, entity, kind), count = section.take("int", 3).tolist(), section.one("size")
        shape, _, width = _element_type(kind)
        nodes = section.take("size", count * (1 + width)).reshape(count, 1 + width)[:, 1:]
        for tag in groups.get((dim, entity)) or [UNTAGGED]:
            yield Block(shape, dim, nodes, np.full(count, tag))
