"""Distributed meshes of simplices, and quadrature on them."""
