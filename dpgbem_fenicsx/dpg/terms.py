"""Expands a UFL form with constant coefficients into products of derivatives."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

type _Sum = dict[tuple[tuple[Any, ...], ...], float]  # sorted factors → coefficient


class Derivative(NamedTuple):
    """One component of a (mixed) function, differentiated along the given axes."""

    component: int
    axes: tuple[int, ...]


class Term(NamedTuple):
    """∫ test · other · n[normal], over the cell or its boundary. `other` is the trial function or the source."""

    on_boundary: bool
    test: Derivative
    other: Derivative
    normal: int | None


def expand(form: ufl.Form, constants: Mapping[Any, float]) -> dict[Term, float]:
    """The terms of a form with their coefficients, for given values of its constants."""
    terms: dict[Term, float] = defaultdict(float)
    for integral in expand_indices(remove_complex_nodes(expand_derivatives(form))).integrals():
        for factors, coefficient in _expand(integral.integrand(), constants).items():
            roles = {role: Derivative(component, axes) for role, component, axes in factors}
            if len(roles) != len(factors):
                raise NotImplementedError("a term is not linear in its arguments and the normal")
            normal = roles["normal"].component if "normal" in roles else None
            terms[Term(integral.integral_type() != "cell", roles["test"], roles["other"], normal)] += coefficient
    return terms


def _expand(node: Any, constants: Mapping[Any, float]) -> _Sum:
    if isinstance(node, classes.ScalarValue | classes.Constant):
        return {(): constants[node] if isinstance(node, classes.Constant) else float(node)}
    if not isinstance(node, classes.Sum | classes.Product | classes.Division | classes.Power):
        return {(_factor(node),): 1.0}
    left, right = (_expand(operand, constants) for operand in node.ufl_operands)
    if isinstance(node, classes.Power):
        return {(): left[()] ** right[()]}
    if isinstance(node, classes.Division):
        return {factors: value / right[()] for factors, value in left.items()}
    result: _Sum = defaultdict(float)
    if isinstance(node, classes.Sum):
        for factors, value in [*left.items(), *right.items()]:
            result[factors] += value
    else:
        for first, a in left.items():
            for second, b in right.items():
                result[tuple(sorted(first + second))] += a * b
    return result


def _factor(node: Any) -> tuple[str, int, tuple[int, ...]]:
    indices: list[int] = []
    if isinstance(node, classes.Indexed):
        node, indices = node.ufl_operands[0], [int(index) for index in node.ufl_operands[1]]
    axes = []
    while isinstance(node, classes.Grad):
        node = node.ufl_operands[0]
        axes.append(indices.pop())
    if isinstance(node, classes.FacetNormal):
        role = "normal"
    elif isinstance(node, classes.Argument | classes.Coefficient):
        role = "test" if isinstance(node, classes.Argument) and node.number() == 0 else "other"
    else:
        raise NotImplementedError(f"the cell kernel cannot be derived from a form with {type(node).__name__}")
    return role, indices[0] if indices else 0, tuple(sorted(axes))
