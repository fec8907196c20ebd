"""The compiled per-cell solve."""

import numpy as np

from ..support.arrays import Array
from ..support.native import library
from .spaces import Spaces
from .tensors import tables


class CellKernel:
    """Condenses the fields out of cells, and recovers them.

    Cells are given by `corners` (cell, vertex, axis), which are measured in `unit`, and by the coefficients `sources`
    of f. Fields and sources refer to `simplex.legendre`, and traces are ordered as in `Spaces.trace_layout`.
    """

    def __init__(self, spaces: Spaces, eps: float, reaction: float, unit: float) -> None:
        self._tables = tables(spaces, eps, reaction)
        self._library = library("dpg/kernel.c", DIM=spaces.dim)
        self._unit = float(unit)
        self.field_count, self.trace_count = map(int, self._tables.sizes[1:3])

    def condense(self, corners: Array, sources: Array) -> tuple[Array, Array]:
        """Each cell's matrix and load for its skeleton unknowns, at β = 1."""
        matrices = np.empty((len(corners), self.trace_count, self.trace_count))
        loads = np.empty((len(corners), self.trace_count))
        self._run(corners, sources, None, matrices, loads)
        return matrices, loads

    def recover(self, corners: Array, sources: Array, traces: Array) -> tuple[Array, Array]:
        """The fields as (cell, component of (u, σ, ρ), coefficient), and est_Ω(T)²."""
        fields, squares = np.empty((len(corners), self.field_count)), np.empty(len(corners))
        self._run(corners, sources, np.ascontiguousarray(traces), fields, squares)
        components = corners.shape[2] + 2
        return fields.reshape(len(corners), components, self.field_count // components), squares

    def _run(self, corners: Array, sources: Array, traces: Array | None, *results: Array) -> None:
        t = self._tables
        forms = (t.sizes, len(t.blocks), t.blocks, len(t.products), t.products, t.product_weights)
        entries = (len(t.entries), t.entries, t.entry_weights)
        cells = (len(corners), np.ascontiguousarray(corners), self._unit, np.ascontiguousarray(sources))
        self._library.call("cells", *forms, *entries, *cells, traces, *results)
