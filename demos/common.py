"""What the demos share: their two options, and output from one rank."""

import argparse
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import dpgbem_fenicsx as dpgbem  # before mpi4py, since it loads MPI

# isort: split
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from mpi4py import MPI

_parser = argparse.ArgumentParser()
_parser.add_argument("--full", action="store_true", help="run at full size, for minutes rather than seconds")
_parser.add_argument("-o", "--output", type=Path, default=Path("results"), metavar="DIR", help="default: results")
_options = _parser.parse_args()
FULL: bool = _options.full

# The demos stop at fixed sizes on purpose, and their plots cross out the steps whose layers are not resolved.
warnings.simplefilter("ignore", dpgbem.AccuracyWarning)

type Steps = list[dict[str, Any]]


def say(line: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(line, flush=True)


def record(label: str, solutions: Iterable[dpgbem.Solution]) -> Steps:
    """Keep the numbers of each step, and print the last."""
    steps = [solution.summary() for solution in solutions]
    last = steps[-1]
    error = "" if last["err_omega"] is None else f", err_omega {last['err_omega']:.4g}"
    say(f"{label}: {last['cells']} cells, est_omega {last['est_omega']:.4g}{error}, resolved: {last['resolved']}")
    return steps


def column(steps: Steps, name: str) -> Any:
    return np.array([step[name] for step in steps])


def panels(rows: int, columns: int) -> tuple[Figure, Sequence[Axes]]:
    figure = Figure((4.6 * columns, 3.7 * rows), layout="constrained")
    return figure, list(np.ravel(figure.subplots(rows, columns)))


def plot(axes: Axes, steps: Steps, name: str, style: str, label: str | None = None, x: str = "cells") -> None:
    """One quantity on logarithmic axes. A cross marks a step whose layers are not resolved."""
    along, values, blind = column(steps, x), column(steps, name), ~column(steps, "resolved")
    (line,) = axes.loglog(along, values, style, markersize=3, label=label)
    axes.loglog(along[blind], values[blind], "x", color=line.get_color(), markersize=6)
    axes.set_xlabel(x)
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(True, alpha=0.3)


def guide(axes: Axes, steps: Steps, name: str, rate: float) -> None:
    """A line like cells^−rate, just below the end of a curve."""
    span = np.array([0.15, 1.0])
    values, style = 0.7 * steps[-1][name] * span**-rate, "-k" if rate <= 0.5 else ":k"
    axes.loglog(span * steps[-1]["cells"], values, style, linewidth=0.9, label=f"slope −{rate:.2g}")


def grid(x: Any, y: Any, *z: float) -> Any:
    """The points of a picture, row by row."""
    return np.column_stack([each.ravel() for each in np.meshgrid(x, y, *z)])


def save(figure: Figure, name: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        _options.output.mkdir(parents=True, exist_ok=True)
        figure.savefig(_options.output / name, dpi=90)
    say(f"Wrote {_options.output / name}")
