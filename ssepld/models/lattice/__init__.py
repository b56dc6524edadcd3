"""Lattice models written as a few Python functions.

`rules` compiles frozen copies of those functions. The loops in `kernels`, `gillespie` and
`steered` are compiled once for all models, and reach the rules through `calls`. `tabulation` and
`effects` turn local rules into a table, from which `tabled` runs without them. `listing` lists the
states of a small model, and `audit` looks for mistakes.
"""

from ssepld.models.lattice.model import LatticeModel
from ssepld.models.lattice.neighbours import square_grid

__all__ = ["LatticeModel", "square_grid"]
