"""The 3D back end: Galerkin blocks of V and K from bempp-cl's Laplace kernels and quadrature rules.

We call its Numba kernels by name, so no OpenCL driver is ever used. The loops over pairs of triangles are ours: its
own assemblers compile anew in each process, cannot take a list of pairs, and use one rule at every distance and angle.
"""

import warnings

import numba
import numpy as np

from ..geometry import simplex
from ..support.arrays import Array
from ..support.errors import AccuracyWarning
from .bempp_rules import numba_kernels, regular_rules, singular_levels, singular_rules
from .spaces import BoundarySpaces

_single_to_many = numba_kernels.laplace_single_layer_regular
_double_to_many = numba_kernels.laplace_double_layer_regular
_single_in_pairs = numba_kernels.laplace_single_layer_singular
_double_in_pairs = numba_kernels.laplace_double_layer_singular

_MOST_SPLITS = 20  # of a pair of triangles that nearly touch
_BATCH = 1024  # points to a kernel call; they stay in the cache

try:
    numba.njit(cache=True)(lambda: 0)
    _compiled = numba.njit(cache=True, fastmath=True, error_model="numpy")
except RuntimeError:  # no folder for the cache can be written
    _compiled = numba.njit(fastmath=True, error_model="numpy")


def triangle_blocks(
    spaces: BoundarySpaces, rows: Array, starts: Array, columns: Array, tolerance: float
) -> tuple[Array, Array]:
    """Galerkin blocks of V and K in Legendre bases, between each facet in `rows` and its `columns`."""
    boundary, degree = spaces.boundary, spaces.flux_degree
    # Kernels work with a test function 1 or λᵢ, and trial functions λⱼ.
    blocks = np.zeros((len(columns), 2, spaces.flux_width, 3))
    touching = np.zeros(len(columns), dtype=np.int8)
    mesh = (boundary.corners, boundary.normals, boundary.facets)
    _separate_pairs(*mesh, *regular_rules(tolerance, degree), rows, starts, columns, blocks, touching)

    tests = np.repeat(rows, np.diff(starts))
    pending = np.flatnonzero(touching)
    for levels in (4, singular_levels()):  # the highest orders take long to tabulate, and only sharp angles need them
        changes = _touching_pairs(*mesh, *singular_rules(degree, levels), tests, columns, pending, tolerance, blocks)
        pending = pending[changes > tolerance]
        if len(pending) == 0:
            break
    else:
        if changes.max() > 1e-4:
            message = (
                f"Sharp angles or slivers on the boundary limit its integrals to an accuracy of {changes.max():.0e}."
            )
            warnings.warn(message, AccuracyWarning, stacklevel=2)

    blocks *= (boundary.areas[tests] * boundary.areas[columns])[:, None, None, None]
    at_vertices = simplex.legendre(1, np.eye(3))
    blocks = (blocks.reshape(-1, 3) @ at_vertices).reshape(blocks.shape)
    if degree:
        blocks = at_vertices.T @ blocks
    return blocks[:, 0, :, : spaces.flux_width], blocks[:, 1]


@_compiled
def _ball(corners: Array) -> tuple[float, float, float, float]:
    x, y, z = corners[:, 0].mean(), corners[:, 1].mean(), corners[:, 2].mean()
    square = 0.0
    for v in range(3):
        square = max(square, (corners[v, 0] - x) ** 2 + (corners[v, 1] - y) ** 2 + (corners[v, 2] - z) ** 2)
    return x, y, z, np.sqrt(square)


@_compiled
def _choose(reach: Array, a: tuple[float, float, float, float], b: tuple[float, float, float, float]) -> int:
    """The cheapest rule that serves for triangles in these balls, or −1."""
    distance = np.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2)
    radii = (distance - 0.5 * min(a[3], b[3])) / max(a[3], b[3])
    for rule in range(len(reach)):
        if radii > reach[rule]:
            return rule
    return -1


@_compiled
def _tensor_rule(rule: Array, test: Array, trials: Array, normals: Array, out: Array) -> None:
    """Means over `test` × each of `trials`, added to out[trial, operator, test function, trial function]."""
    size, count, width = len(rule), len(trials), out.shape[2]
    y, n = np.empty((3, count * size)), np.empty((3, count * size))
    for i in range(3):
        for f in range(count):
            for q in range(size):
                y[i, f * size + q] = (
                    rule[q, 0] * trials[f, 0, i] + rule[q, 1] * trials[f, 1, i] + rule[q, 2] * trials[f, 2, i]
                )
                n[i, f * size + q] = normals[f, i]
    x, sums = np.empty(3), np.zeros((2, width, count * size))
    for p in range(size):
        for i in range(3):
            x[i] = rule[p, 0] * test[0, i] + rule[p, 1] * test[1, i] + rule[p, 2] * test[2, i]
        single, double = _single_to_many(x, y, x, n, x), _double_to_many(x, y, x, n, x)
        for a in range(width):
            weight = rule[p, 3] * (rule[p, a] if width > 1 else 1.0)
            for k in range(count * size):
                sums[0, a, k] += weight * single[k]
                sums[1, a, k] += weight * double[k]
    for f in range(count):
        for operator in range(2):
            for a in range(width):
                for q in range(size):
                    for b in range(3):
                        out[f, operator, a, b] += sums[operator, a, f * size + q] * rule[q, 3] * rule[q, b]


@_compiled
def _close_pair(
    starts: Array, reach: Array, rules: Array, test: Array, trial: Array, normal: Array, out: Array
) -> None:
    """Bisect two triangles that nearly touch until their parts are far enough apart for a rule."""
    width = out.shape[1]
    # Each part has three rows of coordinates, followed by barycentric coordinates in the whole.
    stack, depths = np.zeros((_MOST_SPLITS + 2, 2, 3, 6)), np.zeros(_MOST_SPLITS + 2, dtype=np.int64)
    for v in range(3):
        for i in range(3):
            stack[0, 0, v, i], stack[0, 1, v, i] = test[v, i], trial[v, i]
        stack[0, 0, v, 3 + v] = stack[0, 1, v, 3 + v] = 1
    top = 0
    while top >= 0:
        pair = stack[top, :, :, :3].copy()
        a, b = _ball(pair[0]), _ball(pair[1])
        rule = _choose(reach, a, b)
        if rule < 0 and depths[top] < _MOST_SPLITS:
            side = 0 if a[3] > 1.0001 * b[3] else 1
            longest, length = 0, 0.0
            for v in range(3):
                square = 0.0
                for i in range(3):
                    square += (pair[side, v, i] - pair[side, (v + 1) % 3, i]) ** 2
                if square > 1.0001 * length:
                    longest, length = v, square
            for k in range(36):
                stack[top + 1].ravel()[k] = stack[top].ravel()[k]
            for i in range(6):
                middle = (stack[top, side, longest, i] + stack[top, side, (longest + 1) % 3, i]) / 2
                stack[top, side, longest, i] = stack[top + 1, side, (longest + 1) % 3, i] = middle
            depths[top] = depths[top + 1] = depths[top] + 1
            top += 1
            continue
        rule %= len(reach)
        part = np.zeros((1, 2, width, 3))
        _tensor_rule(rules[starts[rule] : starts[rule + 1]], pair[0], pair[1:], normal, part)
        for operator, i, j, k, m in np.ndindex(2, width, 3, width, 3):
            share = (stack[top, 0, k, 3 + i] if width > 1 else 1.0) * stack[top, 1, m, 3 + j]
            out[operator, i, j] += part[0, operator, k, m] * share * 0.5 ** depths[top]
        top -= 1


@_compiled
def _separate_pairs(
    corners: Array,
    normals: Array,
    facets: Array,
    rule_starts: Array,
    reach: Array,
    rules: Array,
    rows: Array,
    starts: Array,
    columns: Array,
    blocks: Array,
    touching: Array,
) -> None:
    """Integrate over the pairs without a common vertex, and flag the others."""
    balls = [_ball(corners[f]) for f in range(len(corners))]
    trials, directions, members = np.empty((_BATCH, 3, 3)), np.empty((_BATCH, 3)), np.empty(_BATCH, dtype=np.int64)
    for r in range(len(rows)):
        test, first = rows[r], starts[r]
        chosen = np.empty(starts[r + 1] - first, dtype=np.int64)
        for e in range(first, starts[r + 1]):
            f = columns[e]
            for i in range(3):
                for j in range(3):
                    touching[e] += facets[test, i] == facets[f, j]
            chosen[e - first] = -2 if touching[e] else _choose(reach, balls[test], balls[f])
            if chosen[e - first] == -1:
                _close_pair(rule_starts, reach, rules, corners[test], corners[f], normals[f : f + 1], blocks[e])
        for level in range(len(reach)):
            rule, count = rules[rule_starts[level] : rule_starts[level + 1]], 0
            for k in range(len(chosen)):
                if chosen[k] == level:
                    members[count] = first + k
                    for i in range(3):
                        directions[count, i] = normals[columns[first + k], i]
                        for v in range(3):
                            trials[count, v, i] = corners[columns[first + k], v, i]
                    count += 1
                if count * len(rule) >= _BATCH or (count and k == len(chosen) - 1):
                    part = np.zeros((count, *blocks.shape[1:]))
                    _tensor_rule(rule, corners[test], trials[:count], directions[:count], part)
                    for m, operator, i, j in np.ndindex(part.shape):
                        blocks[members[m], operator, i, j] = part[m, operator, i, j]
                    count = 0


@_compiled
def _paired_rule(rule: Array, first: int, last: int, pair: Array, normal: Array, out: Array) -> None:
    """Means over two triangles by points first to last of a singular rule, added to out[operator, test, trial]."""
    x = np.empty((2, 3, last - first))
    for side in range(2):
        s, t = rule[2 * side, first:last], rule[2 * side + 1, first:last]
        for i in range(3):  # from the common vertex, which keeps the digits of x − y
            one, other = pair[side, 1, i] - pair[side, 0, i], pair[side, 2, i] - pair[side, 0, i]
            for k in range(last - first):
                x[side, i, k] = s[k] * one + t[k] * other
    weights, s, t = rule[4, first:last], rule[2, first:last], rule[3, first:last]
    for operator in range(2):
        if operator == 0:
            values = _single_in_pairs(x[0], x[1], normal, normal, normal)
        else:
            values = _double_in_pairs(x[0], x[1], normal, normal, normal)
        for a in range(out.shape[1]):  # the test functions 1, s and t
            factor, whole, second, third = rule[max(a - 1, 0), first:last], 0.0, 0.0, 0.0
            for k in range(last - first):
                term = 4 * weights[k] * values[k] * (factor[k] if a else 1.0)
                whole, second, third = whole + term, second + term * s[k], third + term * t[k]
            for b, value in enumerate((whole - second - third, second, third)):
                out[operator, a, b] += value
                out[operator, 0, b] -= value if a else 0.0


@_compiled
def _touching_pairs(
    corners: Array,
    normals: Array,
    facets: Array,
    rule_starts: Array,
    rules: Array,
    tests: Array,
    trials: Array,
    pending: Array,
    tolerance: float,
    blocks: Array,
) -> Array:
    """Raise the order of the singular rule until the blocks settle. Returns each pair's estimated relative error."""
    levels, width = (len(rule_starts) - 1) // 3, blocks.shape[2]
    errors, order, pair = np.zeros(len(pending)), np.empty((2, 3), dtype=np.int64), np.empty((2, 3, 3))
    for index, e in enumerate(pending):
        both, shared = (tests[e], trials[e]), 0
        for side in range(2):  # common vertices first; both facets list them in ascending order
            shared, rest = 0, 2
            for v in range(3):
                vertex, other = facets[both[side], v], facets[both[1 - side]]
                common = vertex == other[0] or vertex == other[1] or vertex == other[2]
                order[side, shared if common else rest] = v
                shared, rest = shared + common, rest - (not common)
            for v, i in np.ndindex(3, 3):
                pair[side, v, i] = corners[both[side], order[side, v], i]
        radius = max(_ball(pair[0])[3], _ball(pair[1])[3])
        block = np.zeros((2, width, 3))
        for level in range(levels):
            last, block = block, np.zeros((2, width, 3))
            start, end = rule_starts[(shared - 1) * levels + level], rule_starts[(shared - 1) * levels + level + 1]
            for first in range(start, end, _BATCH):
                _paired_rule(rules, first, min(first + _BATCH, end), pair, normals[both[1]], block)
            change = 0.0
            for a, b in np.ndindex(width, 3):
                block[1, a, b] *= shared < 3  # a flat triangle has no double layer on itself
                change += abs(block[0, a, b] - last[0, a, b]) + radius * abs(block[1, a, b] - last[1, a, b])
            # The change measures the coarser rule. The finer one gains at least a seventh more digits.
            errors[index] = (change / block[0].sum()) ** 1.15
            if errors[index] <= tolerance:
                break
        for operator, a, b in np.ndindex(2, width, 3):
            blocks[e, operator, order[0, a] if width > 1 else 0, order[1, b]] = block[operator, a, b]
    return errors
