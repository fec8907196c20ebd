"""The derived cell kernel against FFCx's own kernels for the same UFL forms."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI

from dpgbem_fenicsx.dpg.forms import ultraweak_forms
from dpgbem_fenicsx.dpg.kernel import CellKernel
from dpgbem_fenicsx.dpg.spaces import FIELDS, Spaces
from dpgbem_fenicsx.geometry import simplex
from dpgbem_fenicsx.geometry.table import create_mesh
from dpgbem_fenicsx.support import native


def random_cell(dim, seed):
    rng = np.random.default_rng(seed)
    return 0.3 * (np.eye(dim + 1)[:, 1:] + 0.2 * rng.random((dim + 1, dim)))[rng.permutation(dim + 1)]


def assembled_by_ffcx(spaces, corners, eps, reaction, source):
    """[B | l] in the kernel's basis, and G."""
    dim = spaces.dim
    mesh = create_mesh(MPI.COMM_SELF, np.arange(dim + 1)[None], corners)
    mesh.topology.create_entity_permutations()
    assert not mesh.topology.get_cell_permutation_info().any()
    f = fem.Function(fem.functionspace(mesh, spaces.source_element()))
    scale = math.sqrt(math.factorial(dim))
    f.x.array[f.function_space.dofmap.cell_dofs(0)] = source / scale
    forms = ultraweak_forms(mesh.ufl_domain(), spaces, fem.Constant(mesh, eps), fem.Constant(mesh, reaction), f)
    forms = [with_dolfinx_spaces(mesh, form) for form in forms]
    b, g, load = (fem.form(form, jit_options={"cffi_extra_compile_args": ["-O0"]}) for form in forms)
    tests, trials = (space.dofmaps[0].cell_dofs(0) for space in b.function_spaces)
    full = fem.assemble_matrix(b).to_dense()[np.ix_(tests, trials)]
    columns, start = [], 0
    for name, element in spaces.trial_elements().items():
        part = full[:, start : start + element.dim]
        start += element.dim
        if name in FIELDS:
            columns += [part[:, axis :: element.block_size] / scale for axis in range(element.block_size)]
            continue
        if name.startswith("u"):
            nodes = simplex.barycentric(element.basix_element.points)
            part = part @ simplex.hierarchical_lagrange(dim, element.degree, nodes)[0]
        columns.append(part[:, : element.dim - len(element.entity_dofs[dim][0])])
    columns.append(fem.assemble_vector(load).array[tests, None])
    return np.hstack(columns), fem.assemble_matrix(g).to_dense()[np.ix_(tests, tests)]


def with_dolfinx_spaces(mesh, form):
    spaces = {argument: fem.functionspace(mesh, argument.ufl_element()) for argument in form.arguments()}
    return ufl.replace(form, {old: ufl.Argument(space, old.number()) for old, space in spaces.items()})


@pytest.mark.parametrize("spaces", [Spaces(2, 0), Spaces(2, 2, enriched=True), Spaces(3, 0, enriched=True)], ids=str)
@pytest.mark.parametrize(("eps", "reaction", "seed"), [(1.0, 0.3, 0), (1e-3, 1.0, 1), (1e-8, 1.0, 4)])
def test_kernel_equals_ffcx(spaces, eps, reaction, seed):
    rng = np.random.default_rng(seed)
    corners = random_cell(spaces.dim, seed)
    source = rng.normal(size=simplex.polynomial_count(spaces.dim, spaces.source_degree))
    b, g = assembled_by_ffcx(spaces, corners, eps, reaction, source)
    z = np.linalg.solve(np.linalg.cholesky(g), b)
    kernel = CellKernel(spaces, eps, reaction, 1.0)
    fields, rest = z[:, : kernel.field_count], z[:, kernel.field_count :]
    recovery = np.linalg.lstsq(fields, rest)[0]
    y = rest - fields @ recovery
    sizes = np.linalg.norm(y, axis=0)

    matrices, loads = kernel.condense(corners[None], source[None])
    difference = np.column_stack([matrices[0], loads[0]]) - y[:, :-1].T @ y
    assert np.abs(difference / np.outer(sizes[:-1], sizes)).max() < 1e-7

    x = np.append(rng.normal(size=kernel.trace_count), -1)
    recovered, squares = kernel.recover(corners[None], source[None], x[None, :-1])
    assert np.linalg.norm(fields @ (recovered.ravel() + recovery @ x)) < 1e-7 * np.linalg.norm(rest @ x)
    assert squares[0] == pytest.approx(np.sum((y @ x) ** 2), rel=1e-7)


@pytest.mark.parametrize(("dim", "degree"), [(2, 0), (2, 1), (3, 0), (3, 1)])
@pytest.mark.parametrize("enriched", [False, True])
def test_default_test_degrees_see_all_that_richer_ones_see(dim, degree, enriched):
    """Higher degrees have local modes of nearly no energy, so test_layers_and_degrees checks them by whole solves."""

    def matrix(spaces):
        source = np.zeros((1, simplex.polynomial_count(dim, spaces.source_degree)))
        return CellKernel(spaces, 0.1, 1.0, 1.0).condense(random_cell(dim, 0)[None], source)[0][0]

    default = Spaces(dim, degree, enriched)
    richer = matrix(Spaces(dim, degree, enriched, tuple(k + 2 for k in default.test_degrees)))
    root = np.sqrt(richer.diagonal())
    values, vectors = np.linalg.eigh(richer / np.outer(root, root))
    seen = vectors[:, values > 1e-11] / np.sqrt(values[values > 1e-11]) / root[:, None]
    ratios = np.linalg.eigvalsh(seen.T @ matrix(default) @ seen)
    assert ratios.min() > 0.05
    assert ratios.max() < 1 + 1e-4


def test_thin_cells_do_not_feel_a_rotation():
    spaces = Spaces(2, 2, enriched=True)
    corners = np.array([[0, 0], [2.0**-6, 0], [2.0**-6, 2.0**-23]])
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    sources = np.zeros((2, simplex.polynomial_count(2, spaces.source_degree)))
    straight, turned = CellKernel(spaces, 1e-12, 1.0, 1.0).condense(np.array([corners, corners @ turn]), sources)[0]
    root = np.sqrt(straight.diagonal())
    assert np.abs((straight - turned) / np.outer(root, root)).max() < 1e-5


def test_a_new_eps_compiles_nothing():
    CellKernel(Spaces(2, 0), 0.5, 1.0, 1.0)
    before = native.library.cache_info().misses
    CellKernel(Spaces(2, 1), 0.123, 1.0, 1.0)
    assert native.library.cache_info().misses == before
