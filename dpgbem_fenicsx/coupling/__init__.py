"""One solve on one mesh: the PETSc block system, its solvers, the solution and its error."""
