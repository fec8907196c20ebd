"""Helpers that know nothing of the method: errors, arrays, MPI, the C compiler, timing."""
