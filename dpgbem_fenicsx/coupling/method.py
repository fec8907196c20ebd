"""The options of one solve."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..dpg.spaces import Spaces
from ..support.errors import InputError, one_of, positive_number, whole_number

MOST_DEGREE = {2: 4, 3: 1}


@dataclass(frozen=True)
class Method:
    """See `dpgbem_fenicsx.solve` for the meaning of each."""

    degree: int = 0
    beta: float = 1.0
    layers: str = "auto"
    test_degrees: tuple[int, ...] | None = None
    solver: str = "auto"
    compression: str = "auto"
    bem_tolerance: float | None = None
    petsc_options: Mapping[str, Any] | None = None
    norm: str = "auto"

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", whole_number("degree", self.degree, 0, MOST_DEGREE[2]))
        positive_number("beta", self.beta)
        one_of("layers", self.layers, ("auto", "off"))
        one_of("solver", self.solver, ("auto", "direct", "gmres"))
        one_of("compression", self.compression, ("auto", "on", "off"))
        if one_of("norm", self.norm, ("auto", "energy", "solution", "fields")) == "auto":
            object.__setattr__(self, "norm", "energy" if self.layers == "off" else "solution")
        if self.solver == "direct" and self.compression == "on":
            raise InputError('solver = "direct" needs dense boundary matrices, so compression cannot be "on".')
        if self.bem_tolerance is not None and not 1e-13 <= positive_number("bem_tolerance", self.bem_tolerance) <= 1e-2:
            raise InputError(f"bem_tolerance must lie between 1e-13 and 1e-2, not at {self.bem_tolerance}.")
        if self.petsc_options is not None and not isinstance(self.petsc_options, Mapping):
            raise InputError("petsc_options must map option names to values.")
        if self.test_degrees is not None:
            if not isinstance(self.test_degrees, list | tuple) or len(self.test_degrees) != 3:
                raise InputError("test_degrees must be three numbers: the degrees of mu, tau and v.")
            degrees = tuple(whole_number("each of test_degrees", k, self.degree + 2, 12) for k in self.test_degrees)
            object.__setattr__(self, "test_degrees", degrees)

    def options(self) -> dict[str, Any]:
        """The PETSc options, without leading dashes."""
        return {str(key).lstrip("-"): value for key, value in (self.petsc_options or {}).items()}

    def spaces(self, dim: int, layered: bool) -> Spaces:
        if self.degree > MOST_DEGREE[dim]:
            raise InputError(f"In {dim}D, degree can be at most {MOST_DEGREE[dim]}, not {self.degree}.")
        return Spaces(dim, self.degree, layered, self.test_degrees or ())
