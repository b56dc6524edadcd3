"""Exact and asymptotic answers, against which every estimate can be held."""

from ssepld.theory.answers import exact
from ssepld.theory.cumulant_rates import cumulants
from ssepld.theory.distributions import exact_distributions
from ssepld.theory.gaps import spectral_gap
from ssepld.theory.guide import exact_guide
from ssepld.theory.macroscopic import mft, mft_profile
from ssepld.theory.matrices import tilted_generator
from ssepld.theory.tails import exact_tail

__all__ = [
    "cumulants",
    "exact",
    "exact_distributions",
    "exact_guide",
    "exact_tail",
    "mft",
    "mft_profile",
    "spectral_gap",
    "tilted_generator",
]
