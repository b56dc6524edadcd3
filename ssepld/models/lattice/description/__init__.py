"""`LatticeModel`: its arguments, its geometry, and what it offers to the solvers."""
