"""The capability of writing the generator as a sum of terms that each use a few sites."""

from __future__ import annotations

from abc import abstractmethod
from typing import NamedTuple

from ssepld.models.base import Floats, Ints, Model


class Term(NamedTuple):
    """One move, or one site's integrand, for every pattern of the sites that it uses.

    A pattern's number is Σ value·n_values^j over ``sites``. The arrays are by pattern.
    """

    sites: tuple[int, ...]
    rate: Floats
    increment: Floats
    integrand: Floats
    #: The pattern after the move.
    after: Ints


class LocalTerms(NamedTuple):
    n_sites: int
    n_values: int
    terms: list[Term]


class Local(Model):
    """A model on sites, whose moves may be short-ranged."""

    @abstractmethod
    def local_terms(self) -> LocalTerms | None:
        """Give all the terms, or None if one of them uses too many sites."""
