"""Markov chains in continuous and in discrete time, given by a matrix or a list of edges."""

from ssepld.models.chain.description.discrete import DiscreteChain
from ssepld.models.chain.description.model import MarkovChain

__all__ = ["DiscreteChain", "MarkovChain"]
