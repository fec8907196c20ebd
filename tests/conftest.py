import dpgbem_fenicsx  # noqa: F401  (loads MPI in the right order)
