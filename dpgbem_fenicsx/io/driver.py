"""Runs a case from its mesh to its files, and tells the user how it goes."""

import warnings
from pathlib import Path
from typing import Any

from ..adaptivity.run import Run
from ..coupling.solution import Solution, discrete_of
from ..support.errors import AccuracyWarning, InputError, place
from ..support.parallel import Comm, share_cores
from . import progress
from .case import Case
from .checkpoint import read_plan
from .paraview import write_paraview
from .results import Results, load


def run_case(comm: Comm, case: Case, folder: Path, existing: str, pictures: bool) -> None:
    """Collective. `existing` is as for `Results`."""

    def say(line: str) -> None:
        if comm.rank == 0:
            print(line, flush=True)

    notices: list[str] = []

    def notice(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in notices:
            notices.append(str(message))
            say(f"Notice: {message}")

    with warnings.catch_warnings(), share_cores(comm):
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", AccuracyWarning)
        warnings.showwarning = notice
        run = Run(case.problem, case.build_mesh(comm=comm), case.method, case.goal)
        for point in case.probes:
            if len(point) != run.root.dim:
                raise InputError(f"The probe {place(point)} needs {run.root.dim} coordinates, as the mesh has.")
        results = Results(comm, folder, case.record, existing)
        results.document["notices"] = notices
        solution, steps = None, run.steps()
        if results.steps:
            solution, plan = (
                load(folder, comm=comm),
                read_plan(folder / results.document["checkpoint"], comm, run.scaling),
            )
            run.judge(solution, plan)
            steps = run.steps(plan, solution.step + 1) if case.goal and not solution.stop_reason else iter(())
            say(f"Resuming after step {solution.step}, with {solution.cells} cells.")

        for count, (solution, following) in enumerate(steps):
            results.add(solution, following, probes=solution.evaluate(case.probes).tolist() if case.probes else [])
            if count == 0:
                say(progress.heading(results.steps))
            say(progress.last_row(results.steps))

        assert solution is not None
        written = [folder / "results.json", *write_paraview(folder, discrete_of(solution))]
        if pictures:
            from .plots import write_pictures  # Matplotlib is slow to import

            written += write_pictures(folder, discrete_of(solution), results.steps, run.scaling.layer_width)
        results.update(solution, finished=True)
    for line in _summary(case, solution, results.steps[-1]["probes"]):
        say(line)
    say("Wrote\n" + "\n".join(f"  {path}" for path in written))


def _summary(case: Case, solution: Solution, probes: list[float]) -> list[str]:
    lines = ["", f"integral of u   {solution.integral_u:.9g}", f"exterior flux   {solution.exterior_flux:.9g}"]
    if len(solution.components) > 1:
        for part in solution.components:
            lines.append(f"  {'hole' if part['hole'] else 'body'} around {place(part['centre'])}: {part['flux']:.9g}")
    if solution.at_infinity is not None:
        lines.append(f"uc at infinity  {solution.at_infinity:.9g}")
    lines += [f"probe {place(point)}: {value:.9g}" for point, value in zip(case.probes, probes, strict=True)]
    if solution.tol_met and case.goal:
        estimate = f"{solution.error_estimate:.3g}, in the {case.method.norm} norm"
        lines.append(f"tol = {case.goal.tol:g} is met: the error estimate is {estimate}.")
    return [*lines, f"WARNING: {solution.advice}"] if solution.advice else lines
