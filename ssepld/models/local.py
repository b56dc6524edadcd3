"""The capability of writing the generator as a sum of terms that each use a few sites."""

from __future__ import annotations

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from ssepld.models.base import Floats, Ints, Model, Rows


class Term(NamedTuple):
    """One move, or one site's integrand, for every pattern of the sites that it uses.

    A pattern's number is Σ value·n_values^j over ``sites``. The arrays are by pattern.
    """

    sites: tuple[int, ...]
    #: NaN where the rules make no sense, which is harmless if the pattern never occurs.
    rate: Floats
    increment: Floats
    integrand: Floats
    #: The pattern after the move.
    after: Ints


class LocalTerms(NamedTuple):
    n_sites: int
    n_values: int
    terms: list[Term]
    #: Bits of one site in a row, a power of two. Site 0 has the lowest bits of the first word.
    bits: int
    #: Whether all its initial states are known to reach each other.
    starts_connect: bool = False

    def pack(self, states: Ints) -> Rows:
        """Turn the values of sites into rows."""
        per_word = 64 // self.bits
        padded = np.pad(states, ((0, 0), (0, -self.n_sites % per_word))).astype(np.uint64)
        words = padded.reshape(len(states), padded.shape[1] // per_word, per_word)
        return (words << np.arange(0, 64, self.bits, dtype=np.uint64)).sum(axis=2, dtype=np.uint64)


class Local(Model):
    """A model on sites, whose moves may be short-ranged."""

    @abstractmethod
    def local_terms(self) -> LocalTerms | None:
        """Give all the terms, or None if one of them uses too many sites."""
