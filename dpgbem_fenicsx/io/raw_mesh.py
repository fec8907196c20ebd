"""What all mesh readers deliver: a file's contents before any check."""

from typing import NamedTuple

from ..support.arrays import Array


class Block(NamedTuple):
    """Elements of one shape. An element in several groups appears once for each.

    Attributes:
        shape: "line", "triangle", "tetra", or any other name, which is refused.
        nodes: (element, node) rows of the points, vertices first.
        tags: The group of each element, or UNTAGGED.
    """

    shape: str
    dim: int
    nodes: Array
    tags: Array


class RawMesh(NamedTuple):
    points: Array
    blocks: list[Block]
    names: dict[tuple[int, int], str]  # (dimension, tag) → name
