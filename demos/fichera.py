"""Adaptive against uniform refinement on the Fichera corner, a cube without one octant.

In the first problem u = r^0.9 is singular at the re-entrant corner. In the second the body conducts so well that
u ≈ 1, and uᶜ is singular along the outer edges.
"""

from common import FULL, guide, panels, plot, record, save

import dpgbem_fenicsx as dpgbem

PROBLEMS = {
    "err_omega": dpgbem.TransmissionProblem(1.0, exact=dpgbem.ExactSolution("(x^2 + y^2 + z^2)^0.45")),
    "est_gamma": dpgbem.TransmissionProblem(1.0, f=1.0, exterior_diffusivity=1e-6),
}

figure, all_axes = panels(1, 2)
for (quantity, problem), axes in zip(PROBLEMS.items(), all_axes, strict=True):
    for name, theta, cells in (("uniform", 1.0, 22_000), ("adaptive", 0.5, 6000)):
        solutions = dpgbem.adapt(problem, dpgbem.examples.fichera(), theta=theta, max_cells=cells if FULL else 400)
        steps = record(name, solutions)
        plot(axes, steps, quantity, "o-", name)
    guide(axes, steps, quantity, 1 / 3)
    axes.set_title(quantity)
    axes.legend()
save(figure, "fichera.png")
