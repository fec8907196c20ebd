"""Evaluates any kind of datum at quadrature points."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..geometry.cells import Cells
from ..geometry.domain import UNTAGGED
from ..support.arrays import Array
from ..support.errors import InputError, finite_number, place, suggestion
from . import from_ufl
from .expressions import parse
from .graph import Node, Program

DEFAULT = "default"
_POSITION, _NORMAL = ("x", "y", "z"), ("nx", "ny", "nz")


class Sites(NamedTuple):
    """Points x (3, simplex, point) in cells or in boundary facets, with each simplex's cell, tag and normal (3,)."""

    x: Array
    cells: Array
    tags: Array
    normals: Array | None = None

    def take(self, rows: Array) -> "Sites":
        normals = None if self.normals is None else self.normals[rows]
        return Sites(self.x[:, rows], self.cells[rows], self.tags[rows], normals)


type Sampler = Callable[[Sites], Array]


@dataclass(frozen=True)
class Ancestry:
    """The user's mesh, and for each cell of the present mesh the position of its ancestor there."""

    root: Cells
    positions: Array


def checked(name: str, value: Any, eps: float, by_tag: bool = True) -> Any:
    """Check a datum as far as that is possible without a mesh. Strings become graphs."""
    if isinstance(value, Mapping) and by_tag:
        return {key: checked(f"{name}[{key!r}]", each, eps, by_tag=False) for key, each in value.items()}
    if isinstance(value, str):
        return parse(name, value, _POSITION + (_NORMAL if name.startswith("phi0") else ()), eps)
    if isinstance(value, Node) or from_ufl.is_ufl(value) or callable(value):
        return value
    if isinstance(value, bool) or np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iufO" or value is None:
        raise InputError(f"{name} must be a number, an expression, a function or a table by tag, not {value!r}.")
    return finite_number(name, value[()] if isinstance(value, np.ndarray) else value)


def sampler(name: str, value: Any, ancestry: Ancestry) -> Sampler:
    """The values (simplex, point) of a checked datum. They are finite, or an InputError says where not. Collective."""
    if isinstance(value, Mapping):
        return _by_tag(name, value, ancestry)
    if from_ufl.is_ufl(value):
        node, terms = from_ufl.translate(name, value, ancestry.root.domain)
        fields = {key: from_ufl.inherited(term, ancestry.root, ancestry.positions) for key, term in terms.items()}
        evaluate = _from_graph(name, node, fields)
    elif isinstance(value, Node):
        evaluate = _from_graph(name, value, {})
    else:
        evaluate = _from_callable(name, value if callable(value) else lambda x: value)
    return lambda sites: require_finite(name, evaluate(sites), sites.x[: ancestry.root.dim])


def require_finite(name: str, values: Any, x: Array) -> Array:
    """`values`, broadcast to the points x (axis, ...)."""
    values = np.broadcast_to(values, x.shape[1:])
    if not np.isfinite(values).all():
        first = np.argmin(np.isfinite(values))
        raise InputError(
            f"{name} is not finite at {place(x.reshape(len(x), -1)[:, first])}: it is {values.flat[first]}."
        )
    return values


def _from_graph(name: str, node: Node, fields: dict[str, Callable[[Array, Array], Array]]) -> Sampler:
    program = Program(node)
    if program.variables & set(_NORMAL) and not name.startswith("phi0"):
        raise InputError(f"{name} cannot depend on the normal; only phi0 can.")

    def evaluate(sites: Sites) -> Array:
        variables = dict(zip(_POSITION, sites.x, strict=True))
        if sites.normals is not None:
            variables |= zip(_NORMAL, sites.normals.T[:, :, None], strict=True)
        return program(variables | {key: field(sites.x, sites.cells) for key, field in fields.items()})[0]

    return evaluate


def _from_callable(name: str, function: Callable[..., Any]) -> Sampler:
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    takes_normal = len(positional) > 1 and positional[1].default is inspect.Parameter.empty
    if takes_normal and not name.startswith("phi0"):
        raise InputError(f"{name} must take one argument, x of shape (3, n). Only phi0 may take the normal too.")

    def evaluate(sites: Sites) -> Array:
        arguments = [sites.x.reshape(3, -1).copy()]
        if takes_normal and sites.normals is not None:
            arguments.append(np.repeat(sites.normals.T, sites.x.shape[2], axis=1))
        with np.errstate(all="ignore"):
            values = np.asarray(function(*arguments))
        if values.dtype.kind not in "biuf" or values.size not in (1, sites.x[0].size):
            raise InputError(
                f"{name} must return one real number for each of the {sites.x[0].size} points, "
                f"but it returned {values.dtype} of shape {values.shape}."
            )
        return values.astype(np.float64).reshape(sites.x.shape[1:] if values.size > 1 else ())

    return evaluate


def _by_tag(name: str, table: Mapping[Any, Any], ancestry: Ancestry) -> Sampler:
    root = ancestry.root
    kind, tags, groups = ("cell", root.tags, root.domain.cell_groups)
    if name != "f":
        kind, tags, groups = ("boundary facet", root.facet_tags, root.domain.facet_groups)
    present = set().union(*root.comm.allgather(set(np.unique(tags[tags > UNTAGGED]).tolist())))
    known: dict[Any, tuple[int, ...]] = {tag: (tag,) for tag in sorted(present)} | dict(groups)
    owners: dict[int, Any] = {}
    for key in table:
        group = int(key) if key not in known and str(key).removeprefix("-").isdecimal() else key
        if group not in known and key != DEFAULT:
            raise InputError(f"{name}: the mesh has no {kind} tag {key!r}. {suggestion(key, known)}")
        if key != DEFAULT and not present.intersection(known[group]):
            raise InputError(f"{name}: the group {key!r} holds no {kind}s.")
        for tag in known.get(group, ()):
            if table[owners.setdefault(tag, key)] is not table[key] and not _same_number(
                table[owners[tag]], table[key]
            ):
                raise InputError(f"{name}: some {kind}s lie in both {owners[tag]!r} and {key!r}, whose values differ.")
    samplers = {key: sampler(f"{name}[{key!r}]", value, ancestry) for key, value in table.items()}

    def evaluate(sites: Sites) -> Array:
        values = np.zeros(sites.x.shape[1:])
        for tag in np.unique(sites.tags).tolist():
            if (key := owners.get(tag, DEFAULT)) in samplers:
                rows = np.flatnonzero(sites.tags == tag)
                values[rows] = samplers[key](sites.take(rows))
        return values

    return evaluate


def _same_number(a: Any, b: Any) -> bool:
    return isinstance(a, float) and isinstance(b, float) and a == b
