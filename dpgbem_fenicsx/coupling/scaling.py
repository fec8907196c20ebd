"""From the user's units to the model problem −εΔu + c u = f, ε ∂ₙu − κ ∂ₙuᶜ = φ₀, with ε ≤ 1 and max(ε, c) = 1."""

import math
from dataclasses import dataclass

from ..geometry.cells import Cells
from ..problem import TransmissionProblem
from ..support.arrays import Array
from ..support.errors import InputError


@dataclass(frozen=True)
class Scaling:
    """Lengths are counted from `origin` in `unit`, and the equations are divided by `divisor`."""

    origin: Array
    unit: float
    divisor: float
    eps: float
    reaction: float
    kappa: float

    @property
    def layer_width(self) -> float:
        """√ε, in the user's units."""
        return self.unit * math.sqrt(self.eps / self.reaction)

    @property
    def exterior_weight(self) -> float:
        """The factor of the Calderón matrix: the paper's ε^−½, times κ."""
        return self.kappa / math.sqrt(self.eps)


def scale(problem: TransmissionProblem, cells: Cells) -> Scaling:
    # A power of ten leaves the paper's bodies as they are, and makes metres and micrometres the same problem.
    unit = 10.0 ** round(math.log10(cells.extent) - 1e-6)
    divisor = max(problem.reaction, problem.eps / unit**2)
    eps, kappa = (value / unit**2 / divisor for value in (problem.eps, problem.exterior_diffusivity))
    reaction = problem.reaction / divisor
    for name, value in (("eps", eps), ("reaction", reaction), ("exterior_diffusivity", kappa)):
        if not 1e-100 < value < 1e100:
            raise InputError(f"{name} is {value:.1e} in units of the body and of the other coefficients: out of range.")
    return Scaling((cells.low + cells.high) / 2, unit, divisor, eps, reaction, kappa)
