"""A Markov chain in continuous time, given by its matrix of rates."""

from ssepld.models.chain.description.model import MarkovChain

__all__ = ["MarkovChain"]
