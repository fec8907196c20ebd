"""A sparse matrix that stands in for the exterior block in the preconditioner.

On a smooth boundary, W ≈ Λ/2, V ≈ Λ⁻¹/2 and K ≈ 0, with Λ = (−Δ_Γ)^½. The trapezoidal rule in log t turns

    Λ⁻¹ = 2/π ∫ (t² − Δ_Γ)⁻¹ dt    and    Λ = 2/π ∫ 1 − t² (t² − Δ_Γ)⁻¹ dt

into a few shifted inverses. Each inverse is the Schur complement of a sparse block on auxiliary unknowns. So the
interior and the stand-in are factored together, and their coupling is exact for any ε, κ and cell shape.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .exterior_block import ExteriorBlock

_STEP = 2.8  # in log t; the rule then errs by 6 %


class StandIn(NamedTuple):
    """The symmetric matrix [[outer, link], [linkᵀ, auxiliary]]."""

    outer: sp.csr_array
    link: sp.csr_array
    auxiliary: sp.csr_array


def stand_in(block: ExteriorBlock) -> StandIn:
    spaces, boundary = block.spaces, block.spaces.boundary
    mass, stiffness, mixed = spaces.trace_mass(), spaces.trace_stiffness(), spaces.mixed_mass
    lowest = 2.0 / np.linalg.norm(np.ptp(boundary.points, axis=0))
    highest = 2.0 * spaces.trace_degree / boundary.sizes.min()
    shifts = lowest * np.exp(_STEP * np.arange(max(math.ceil(math.log(highest / lowest) / _STEP - 0.0137), 1) + 1))
    weights = _STEP / np.pi * shifts

    # A little mass takes the place of the rank-one terms, and so is absent on holes.
    solid = spaces.constant_trace()
    solid[spaces.trace_dofs] = (boundary.enclosed > 0)[boundary.components, None]
    hypersingular = weights.sum() * mass + sp.diags_array(0.2 * lowest * solid * mass.diagonal())
    # Continuous auxiliary unknowns miss the jumps of a flux. On those, V is local.
    orders = np.arange(spaces.flux_width) if boundary.dim == 2 else np.minimum(np.arange(spaces.flux_width), 1)
    single = sp.diags_array(0.15 * spaces.flux_mass * np.outer(boundary.sizes, 1 / (1 + orders)).ravel())

    outer = sp.block_array([[hypersingular, mixed.T / 2], [mixed / 2, single]])
    link = sp.block_diag([sp.hstack([-w * mass for w in weights]), sp.hstack([w * mixed for w in weights])])
    shifted = [w * (mass + stiffness / t**2) for w, t in zip(weights, shifts, strict=True)]
    auxiliary = sp.block_diag(shifted + [-(t**2) * each for t, each in zip(shifts, shifted, strict=True)])
    return StandIn(*(sp.csr_array(block.weight * each) for each in (outer, link, auxiliary)))
