"""The exterior: the boundary mesh, the Calderón operators and the potentials."""
