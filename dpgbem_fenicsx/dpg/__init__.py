"""The interior: spaces, the UFL forms, and the per-cell solve and condensation."""
