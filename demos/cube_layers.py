"""Layers on two faces of a cube, against a manufactured solution.

Given u and uᶜ as expressions, the library derives f, u₀ and φ₀ and reports the true error. It slices the tetrahedra
along the boundary by itself, so ε = 1e-8 costs little more than ε = 1e-4.
"""

from common import FULL, panels, plot, record, save

import dpgbem_fenicsx as dpgbem

exact = dpgbem.ExactSolution(
    u="1 + x*y + (1 + y)*exp(-x/sqrt(eps)) + cos(3*x)*exp(-(0.5 - z)/sqrt(eps))",
    uc="0.1/sqrt((x - 0.25)^2 + (y - 0.25)^2 + (z - 0.25)^2)",
)

figure, all_axes = panels(1, 2)
for eps, axes in zip((1e-4, 1e-8), all_axes, strict=True):
    problem = dpgbem.TransmissionProblem(eps, exact=exact)
    steps = record(f"eps = {eps:g}", dpgbem.adapt(problem, dpgbem.examples.cube(), max_cells=30_000 if FULL else 1000))
    # Where a layer meets another face, u₀ has a layer too. est_Ω does not see that, but the data error does.
    for name, style in {"err_omega": "o-", "est_omega": "s--", "data_error": "^:", "error_estimate": "d-."}.items():
        plot(axes, steps, name, style, name)
    axes.set_title(f"ε = {eps:g}")
all_axes[0].legend()
save(figure, "cube_layers.png")
