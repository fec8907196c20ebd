"""The condition at infinity.

The boundary operators describe uᶜ − c = K̃g − Ṽφ, which behaves like Φ log(|x|/R) / 2π in 2D and like 1/|x| in 3D.
The constant c enters the system like a jump u₀. In 3D it is given; in 2D it may take a second right-hand side.
"""

import math
from collections.abc import Callable

import numpy as np

from ..bem.calderon import kernel_radius
from ..bem.spaces import BoundarySpaces
from ..problem import TransmissionProblem
from ..support.arrays import Array
from ..support.errors import InputError

_NEAR_SINGULAR = 0.02

type Unknowns = tuple[Array, Array]  # the inner block, and the Cauchy data


def solve_with_far_field(
    solve: Callable[[Array, bool], Unknowns], jumps: Array, problem: TransmissionProblem, spaces: BoundarySpaces
) -> tuple[Array, Array, float]:
    """The inner unknowns, the Cauchy data (g, φ) of uᶜ − c, and c. solve(jumps, with_source) solves for c = 0."""
    one = np.concatenate([spaces.constant_trace(), np.zeros(spaces.flux_size)])
    if spaces.boundary.dim == 3:
        return *solve(jumps + problem.ambient * one, True), problem.ambient
    inner, cauchy = solve(jumps, True)
    # b log|x| in the user's units means c = slope · Φ.
    slope = math.log(spaces.boundary.unit * kernel_radius(spaces)) / (2 * np.pi)
    if problem.far_field == "log" and slope == 0:
        return inner, cauchy, 0.0
    inner_per_c, cauchy_per_c = solve(one, False)
    flux, flux_per_c = (spaces.facet_integrals(each[spaces.trace_size :]).sum() for each in (cauchy, cauchy_per_c))
    if problem.far_field == "bounded":
        constant = -flux / flux_per_c
    else:
        if abs(1 - slope * flux_per_c) < _NEAR_SINGULAR * abs(flux_per_c) / (2 * np.pi) * max(
            abs(slope) * 2 * np.pi, 1
        ):
            raise InputError(
                'With far_field = "log" this problem is singular, or nearly so, at the size of this body: '
                'b log|x| then solves it without any data. Use far_field = "bounded", or another unit of length.'
            )
        constant = slope * flux / (1 - slope * flux_per_c)
    return inner + constant * inner_per_c, cauchy + constant * cauchy_per_c, float(constant)
