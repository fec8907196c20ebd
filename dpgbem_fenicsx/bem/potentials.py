"""The potential w = K̃g − Ṽφ. For exterior Cauchy data it is uᶜ outside the body, and zero inside."""

import numpy as np

from ..geometry.quadrature import gauss
from ..support.arrays import Array
from ..support.parallel import Comm, total
from .calderon import kernel_offset
from .clusters import Tree, near_items
from .integrals import NearField
from .multipole import VALUE, FarField, default_tolerance, facet_tree
from .spaces import BoundarySpaces


def potential(
    comm: Comm, spaces: BoundarySpaces, g: Array, phi: Array, points: Array, tolerance: float | None = None
) -> Array:
    """w at points off the boundary, in its coordinates. All ranks pass the same points and get all values."""
    result = np.zeros(len(points))
    if len(points) == 0:
        return result
    sources, targets = facet_tree(spaces.boundary), Tree(points[:, None], leaf_size=64)
    mine = targets.items(targets.share(comm))
    far = FarField(comm, spaces, sources, targets, points[mine, None], tolerance or default_tolerance(points.shape[1]))
    result[mine] = far([-phi], g, [(0, VALUE)]).ravel()
    near = NearField(spaces, [-phi, spaces.embedding @ g])
    for leaves in targets.chunks(comm):
        items = targets.items(leaves)
        values = np.zeros(len(items))
        near.add(values, points[items, None], None, *near_items(targets, sources, far.pairs, leaves))
        result[items] += values
    return total(comm, result) - kernel_offset(spaces) * spaces.facet_integrals(phi).sum()


def residual_squares(comm: Comm, spaces: BoundarySpaces, g: Array, phi: Array, tolerance: float | None = None) -> Array:
    """h ‖∇w‖² on each facet, seen from inside the body. Collective.

    The normal part of ∇w is the residual of W g + (½ + K′) φ = 0, and its tangential part is the surface gradient of
    the residual of (½ − K) g + V φ = 0.
    """
    boundary, dim = spaces.boundary, spaces.boundary.dim
    points, weights = gauss(dim - 1, 13 + 6 * spaces.degree if dim == 2 else 6)
    if dim == 2:  # ∇w is singular like a logarithm at the ends of an edge, so crowd the points there
        points, weights = points**2 * (3 - 2 * points), 6 * points.prod(axis=1) * weights
    tree = facet_tree(boundary)
    share = tree.share(comm)
    mine = tree.items(share)
    x = points @ boundary.corners[mine]
    fluxes = [phi, *(curl @ g for curl in spaces.curls)]
    far = FarField(comm, spaces, tree, tree, x, tolerance or default_tolerance(dim))
    outputs = [(k, axis) for k in range(len(fluxes)) for axis in range(dim)]
    slopes = far(fluxes, None, outputs).reshape(len(mine), len(weights), len(fluxes), dim)
    near = NearField(spaces, fluxes)
    for leaves in tree.chunks(comm):
        part = slice(*(tree.starts[[leaves.start, leaves.stop]] - tree.starts[share.start]))
        near.add(slopes[part], x[part], mine[part], *near_items(tree, tree, far.pairs, leaves))
    # ∇K̃g = curl Ṽ(n × ∇g)
    if dim == 2:
        curl = slopes[:, :, 1, ::-1] * [1, -1]
    else:
        curl = slopes[:, :, [3, 1, 2], [1, 2, 0]] - slopes[:, :, [2, 3, 1], [2, 0, 1]]
    squares = np.zeros(len(boundary))
    squares[mine] = np.sum((curl - slopes[:, :, 0]) ** 2, axis=2) @ weights
    return total(comm, squares) * boundary.areas * boundary.sizes
