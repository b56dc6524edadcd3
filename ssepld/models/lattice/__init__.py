"""Lattice models written as a few Python functions. `standard` holds the built-in ones."""

from ssepld.models.lattice.description.model import LatticeModel
from ssepld.models.lattice.description.neighbours import square_grid

__all__ = ["LatticeModel", "square_grid"]
