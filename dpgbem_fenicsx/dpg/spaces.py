"""The trial and test spaces on one cell, as Basix elements."""

from dataclasses import dataclass
from typing import Any

import basix
import basix.ufl

from ..geometry.simplex import CELL_TYPES

FIELDS = ("u", "sigma", "rho")
TRACES = ("u_a", "u_b", "sigma_a", "sigma_b")


@dataclass(frozen=True)
class Spaces:
    """U = P^p × (P^p)^d × P^p × S^(p+1) × S^(p+1) × P^p(S) × P^p(S), and broken polynomials for (μ, τ, v).

    Attributes:
        enriched: Raise σ̂ᵃ by one degree. Without that the error stalls on thin cells.
        test_degrees: Those of μ, τ and v. The default for triangles and p = 0 is the paper's (2, 2, 4).
    """

    dim: int
    degree: int
    enriched: bool = False
    test_degrees: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if not self.test_degrees:
            p, d = self.degree, self.dim
            object.__setattr__(self, "test_degrees", (p + d + self.enriched, p + 2, p + d + 2))

    def _broken(self, degree: int, vector: bool = False) -> Any:
        shape = (self.dim,) if vector else None
        variant = basix.LagrangeVariant.legendre
        return basix.ufl.element("DG", CELL_TYPES[self.dim], degree, lagrange_variant=variant, shape=shape)

    def trial_elements(self) -> dict[str, Any]:
        """Skeleton unknowns are the traces of conforming elements, whose interior functions are left out."""
        cell, p, variants = CELL_TYPES[self.dim], self.degree, basix.LagrangeVariant
        trace = basix.ufl.element("Lagrange", cell, p + 1, lagrange_variant=variants.gll_warped)
        flux = basix.ufl.element("RT", cell, p + 1, lagrange_variant=variants.legendre)
        rich_flux = basix.ufl.element("BDM", cell, p + 1, lagrange_variant=variants.legendre) if self.enriched else flux
        elements = (self._broken(p), self._broken(p, vector=True), self._broken(p), trace, trace, rich_flux, flux)
        return dict(zip(FIELDS + TRACES, elements, strict=True))

    def test_elements(self) -> list[Any]:
        mu, tau, v = self.test_degrees
        return [self._broken(mu), self._broken(tau, vector=True), self._broken(v)]

    @property
    def source_degree(self) -> int:
        """The load sees f only through its projection onto the polynomials of v."""
        return self.test_degrees[2]

    def source_element(self) -> Any:
        return self._broken(self.source_degree)

    def trace_layout(self) -> list[tuple[str, int, int, int]]:
        """For each skeleton unknown of a cell: its name, its entity's dimension and number, and its place there."""
        elements = self.trial_elements()
        return [
            (name, dim, entity, index)
            for name in TRACES
            for dim in range(self.dim)
            for entity, dofs in enumerate(elements[name].entity_dofs[dim])
            for index in range(len(dofs))
        ]
