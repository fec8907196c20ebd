"""bempp-cl, imported quietly, and its quadrature rules as tables."""

import contextlib
import functools
import io
import itertools
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..geometry.simplex import barycentric
from ..support.arrays import Array, offsets


@contextlib.contextmanager
def _contained() -> Iterator[None]:
    """On import bempp-cl prints a notice, changes the warning filters, and loads every OpenCL driver that it finds."""
    hidden: dict[str, Any] = {} if "pyopencl" in sys.modules else {"pyopencl": None}
    sys.modules.update(hidden)
    try:
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for name in hidden:
            del sys.modules[name]


with _contained():
    from bempp_cl.api.integration import duffy_galerkin, gauss, triangle_gauss
    from bempp_cl.core import numba_kernels

__all__ = ["numba_kernels", "regular_rules", "singular_rules"]

_REGULAR_DEGREES = (2, 4, 5, 6, 8, 10, 12, 14)
_SINGULAR_ORDERS = (4, 5, 7, 9, 12, 16, 22, 30, 42, 60)
_ADJACENCIES = ("vertex_adjacent", "edge_adjacent", "coincident")


@functools.cache
def regular_rules(tolerance: float, degree: int) -> tuple[Array, Array, Array]:
    """Rules on one triangle by rising accuracy: their starts, the distance in radii from which each serves, and rows
    of three barycentric coordinates and a weight."""
    rules = [triangle_gauss.rule(exact) for exact in _REGULAR_DEGREES]
    rows = [np.column_stack([barycentric(points.T), 2 * weights]) for points, weights in rules]
    # Measured: at s radii, a rule of degree k errs by about (2.4 s)^−(k + 1) relative to the entry.
    # Below 1.5 the balls around two equal triangles overlap, and no rule is safe.
    reach = np.array([max(tolerance ** (-1 / (exact + 1 - degree)) / 2.4, 1.5137) for exact in _REGULAR_DEGREES])
    return offsets(np.array([len(rule) for rule in rows])), reach, np.vstack(rows)


@functools.cache
def singular_rules(degree: int, levels: int) -> tuple[Array, Array]:
    """Sauter–Schwab rules for triangles that share their first 1, 2 or 3 vertices, in `levels` rising orders.

    Returns starts, indexed by (shared − 1) · levels + level, and five rows: two reference coordinates in the test
    triangle, two in the trial triangle, and the weight.
    """
    rules = []
    for shared, order in itertools.product(range(3), _SINGULAR_ORDERS[:levels]):
        # On flat triangles the integrand is a polynomial in the first 1, 2 or 3 variables, so few points do there.
        counts = [2 + degree, 1 + degree, 1 + degree][: shared + 1] + [order] * (3 - shared)
        rules.append(_resampled(_ADJACENCIES[shared], counts))
    return offsets(np.array([rule.shape[1] for rule in rules])), np.hstack(rules)


def singular_levels() -> int:
    return len(_SINGULAR_ORDERS)


@functools.cache
def _duffy_map(adjacency: str) -> Array:
    """bempp-cl's rule of order 4 as (coordinate or Jacobian, ξ, η₁, η₂, η₃, region). Each is cubic at most."""
    test, trial, weights = duffy_galerkin.rule(4, adjacency)
    table = np.vstack([test, trial, weights]).reshape(5, 4, 4, 4, 4, -1).transpose(0, 2, 1, 4, 3, 5).copy()
    table[4] /= functools.reduce(np.multiply.outer, [gauss.rule(4)[1]] * 4)[..., None]
    return table


def _resampled(adjacency: str, counts: list[int]) -> Array:
    """bempp-cl's rule with its own number of Gauss points in each variable; interpolation is exact."""
    table = _duffy_map(adjacency)
    for axis, count in enumerate(counts, start=1):
        points, weights = np.polynomial.legendre.leggauss(count)
        interpolation = np.vander((points + 1) / 2, 4) @ np.linalg.inv(np.vander(gauss.rule(4)[0], 4))
        table = np.moveaxis(table, axis, -1) @ interpolation.T
        table[4] *= weights / 2
        table = np.moveaxis(table, -1, axis)
    return table.reshape(5, -1)
