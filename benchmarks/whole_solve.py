"""One solve with estimators on the uniformly refined square, with 1,048,576 cells, at ε = 1e-4 with layers off."""

from typing import Any

from dpgbem_fenicsx import TransmissionProblem, examples, solve

from .measuring import in_new_process, peak_gigabytes, print_table, timed


def solve_square(refine: int) -> dict[str, Any]:
    problem = TransmissionProblem(1e-4, f="1 + x*y", u0=0.5)
    solve(problem, examples.square(4), layers="off")  # compiles the kernels if need be
    mesh = examples.square(refine)
    mesh.comm.barrier()
    seconds, solution = timed(lambda: solve(problem, mesh, layers="off"))
    return solution.summary() | {"total": seconds, "peak": peak_gigabytes()}


def main() -> None:
    result = in_new_process(solve_square, 9)
    total, phases = result["total"], result["seconds"]
    print_table(
        ["Unknowns", "Iterations", "Whole solve, s", "Ratio to the factorisation", "Peak GB"],
        [[result["unknowns"], result["iterations"], total, total / phases["factor"], result["peak"]]],
    )
    print_table(["Phase", *phases], [["Seconds", *phases.values()]])
