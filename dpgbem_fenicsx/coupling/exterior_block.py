"""The exterior's part of the system: the paper's form c, with its weight and its rank-one terms."""

import numpy as np

from ..bem.calderon import Calderon
from ..support.arrays import Array

_MOST_TERMS = 16  # each costs one product to set up; further bodies share them


class ExteriorBlock:
    """weight · (Calderón matrix + Σ ξξᵀ), where ξ = [M/2 − K, V]ᵀ 1 takes the 1 on the outer boundary of one body.

    W has one constant in its kernel for each component of Γ. On a hole, that constant is valid exterior data, and only
    the interior problem can fix it.
    """

    def __init__(self, calderon: Calderon, weight: float) -> None:
        self.calderon, self.weight, self.spaces = calderon, weight, calderon.spaces
        boundary = self.spaces.boundary
        bodies = np.flatnonzero(boundary.enclosed > 0)
        terms = []
        for first in range(min(len(bodies), _MOST_TERMS)):
            one = self.spaces.constant_flux(np.isin(boundary.components, bodies[first::_MOST_TERMS]))
            adjoint, single = calderon.apply(np.zeros(self.spaces.trace_size), one)
            terms.append(np.concatenate([self.spaces.mixed_mass.T @ one - adjoint, single]))
        self._xi = np.array(terms)

    def apply(self, cauchy: Array) -> Array:
        product = np.concatenate(self.calderon.apply(*np.split(cauchy, [self.spaces.trace_size])))
        return self.weight * (product + (self._xi @ cauchy) @ self._xi)

    def dense_rows(self, rows: slice) -> Array:
        return self.weight * (self.calderon.dense_rows(rows) + self._xi[:, rows].T @ self._xi)

    def rough_diagonal(self) -> Array:
        """The diagonal up to a modest factor, for scaling."""
        boundary, spaces = self.spaces.boundary, self.spaces
        traces = np.bincount(spaces.trace_dofs.ravel(), np.repeat(boundary.areas / boundary.sizes, spaces.trace_width))
        return (
            self.weight / 4 * np.concatenate([traces, spaces.flux_mass * np.repeat(boundary.sizes, spaces.flux_width)])
        )
