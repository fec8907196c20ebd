"""The choice of meshes: marking, bisection, layer meshes and the adaptive loop."""
