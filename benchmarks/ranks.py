"""The solve of `whole_solve` with 262,144 cells, on one rank and on two. The best of three runs each, in turns."""

from .measuring import in_new_process, print_table
from .whole_solve import solve_square


def main() -> None:
    runs = [[in_new_process(solve_square, 8, ranks=ranks) for ranks in (1, 2)] for _ in range(3)]
    one, two = (min(each, key=lambda result: result["total"]) for each in zip(*runs, strict=True))
    print_table(
        ["Ranks", *one["seconds"], "Whole solve, s", "Speed-up"],
        [
            [k + 1, *run["seconds"].values(), run["total"], one["total"] / run["total"]]
            for k, run in enumerate((one, two))
        ],
    )
