"""The simple symmetric exclusion process on a ring, biased by its number of hops."""

from __future__ import annotations

import itertools
import math
import re
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType

import numpy as np
from numpy.typing import NDArray

from ssepld import checks
from ssepld.errors import InputError, SolverError
from ssepld.models.base import Dynamics, Floats, Ints, Observable, Rows, round_interval
from ssepld.models.counters import ACTIVITY, ENTROPY, WithCounters
from ssepld.models.description import Description, Geometry, diffusive
from ssepld.models.drivable import read_configuration
from ssepld.models.jumping import Exits, Jumping, fastest
from ssepld.models.local import Local, LocalTerms
from ssepld.models.ssep.description.terms import bonds
from ssepld.models.ssep.features import PairsAndShape
from ssepld.models.ssep.kernels import bits, observables
from ssepld.models.ssep.kernels.bkl import BklDynamics
from ssepld.models.ssep.kernels.start import scatter_particles
from ssepld.models.ssep.kernels.tally import with_counters
from ssepld.models.ssep.kernels.vector import VectorDynamics
from ssepld.models.steerable import Steerable

MAX_SITES = 2048
MAX_BIAS = 10.0
#: States that can be listed, and their sites in all.
_MOST_STATES, _MOST_CELLS = 200_000, 10**7


@dataclass(frozen=True, init=False)
class SSEP(Jumping, Steerable, Local, WithCounters):
    """N particles on a ring of L sites, each hopping to an empty neighbour at rate 1.

    The biased observable is the activity K, the number of hops. Runs start from equilibrium, in
    which all arrangements are equally likely. The bias is ``s``, or ``lam`` = s·L², with |s| ≤ 10.

    Parameters
    ----------
    L
        Number of sites, from 3 to 2,048.
    N
        Number of particles, from 0 to L. The default is ``L // 2``.

    Examples
    --------
    >>> SSEP(L=50)
    SSEP(L=50, N=25)
    """

    L: int
    N: int

    dynamics_names = ("vector", "bkl")
    _natural_name = "hops"
    _multiples = MappingProxyType({ACTIVITY: ("hops", 1.0), ENTROPY: ("hops", 0.0)})

    def __init__(self, L: int, N: int | None = None) -> None:
        sites = checks.integer("L", L, 3, MAX_SITES)
        particles = sites // 2 if N is None else checks.integer("N", N, 0)
        if particles > sites:
            raise InputError(f"N={particles} particles do not fit on L={sites} sites. Give N ≤ L.")
        object.__setattr__(self, "L", sites)
        object.__setattr__(self, "N", particles)
        object.__setattr__(self, "n_words", len(bits.words_of(sites)))

    @cached_property
    def description(self) -> Description:
        return Description(
            type(self).__name__,
            "ssep",
            {"L": self.L, "N": self.N},
            Geometry("ring"),
            built_in="SSEP",
            scalings=diffusive(self.L),
            increment_name="hops",
            slow_observables=("rho1",),
        )

    def start(self, rows: Rows, slots: Ints, key: int) -> None:
        scatter_particles(rows, slots, np.uint64(key), self.L, self.N)

    def dynamics(self, name: str, s: float) -> Dynamics:
        if abs(s) > MAX_BIAS:
            raise InputError(
                f"s={s:g} (lam={s * self.L**2:g}) is too strong a bias. "
                f"Use |s| ≤ {MAX_BIAS:g}, which is |lam| ≤ {MAX_BIAS * self.L**2:g} at L={self.L}."
            )
        most_hops = 2 * min(self.N, self.L - self.N)
        if name == "bkl":
            return with_counters(BklDynamics(self.L, s, most_hops), self._factors)
        vector = VectorDynamics(self.L, s, most_hops, self._typical_escape_rate(s))
        return with_counters(vector, self._factors)

    @property
    def _factors(self) -> Floats | None:
        return self.makeup[:, 0] if self.tallied else None

    def one_way_jump(self) -> str:
        return ""

    def how_to_count(self, name: str) -> str:
        return (
            f"The same process as ssepld.ASEP(L={self.L}, N={self.N}, p=1, q=1) also has "
            "'current', and takes further counters="
        )

    def _reweigh(self) -> None:
        """Any weighted sum is the hops again."""

    def _typical_escape_rate(self, s: float) -> float:
        """Guess the escape rate under the bias. Efficiency depends on it; no answer does."""
        equilibrium = 2 * self.N * (self.L - self.N) / (self.L - 1)
        # Once a cluster forms, hops are confined to its two edges, each about 1/√s wide.
        return min(equilibrium, max(2.0, 2 / math.sqrt(s))) if s > 0 else equilibrium

    def default_dt(self, s: float) -> float:
        # Over a time t the log-weight gathers a variance of about c²·r·t^(3/2), as the escape
        # rate r forgets itself diffusively, or c²·r·t² before the particles have moved at all.
        noise = math.expm1(-s) ** 2 * max(self._typical_escape_rate(s), 1.0)
        if noise < 1e-6:
            return 10.0
        return round_interval(min(10.0, noise ** (-2 / 3), noise**-0.5 if s < 0 else math.inf))

    def configurations(self, rows: Rows) -> NDArray[np.int8]:
        return bits.unpack(rows, self.L)

    def row_of(self, configuration: object) -> Rows:
        sites = read_configuration(configuration, self.L, 1)
        if sites.sum() != self.N:
            raise InputError(f"configuration has {sites.sum()} particles. Give one with {self.N}.")
        return bits.pack(sites[None])[0]

    def observable(self, name: str) -> Observable:
        L = self.L
        if name == "occupancy":
            return Observable("occupancy", self.configurations)
        if name == "escape_rate":
            return Observable("escape rate r", self.escape_rates)
        if (match := re.fullmatch("rho([1-9][0-9]*)", name)) and int(match[1]) < L:
            mode, subscript = (int(match[1]),), match[1].translate(_SUBSCRIPTS)
            return Observable(
                f"|δρ{subscript}|²",
                lambda rows: np.abs(observables.density_modes(rows, L, mode)[:, 0]) ** 2,
            )
        known = ["hops", "weight", "escape_rate", "occupancy", "rho1"]
        raise InputError(
            f"observe={name!r} is not known.{checks.suggestion(name, known)} Choose from "
            f"{', '.join(map(repr, known))} to 'rho{L - 1}', or give a function."
        )

    def escape_rates(self, rows: Rows) -> Floats:
        return observables.escape_rate(rows, self.L)

    def exits(self, rows: Rows, most: int | None = None) -> Exits:
        sites = bits.unpack(rows, self.L)
        source, bond = np.nonzero(sites != np.roll(sites, -1, axis=1))
        escape = np.bincount(source, minlength=len(rows)).astype(float)
        source, bond = source[kept := fastest(source, np.ones(len(source)), most)], bond[kept]
        reached, each = rows[source, : self.n_words], np.arange(len(source))
        for site in (bond, (bond + 1) % self.L):
            reached[each, site >> 6] ^= np.uint64(1) << (site & 63).astype(np.uint64)
        ones = np.ones(len(source))
        return Exits(source, reached, ones, ones, escape, np.zeros(len(rows)))

    def initial_states(self, most: int) -> tuple[Rows, Floats]:
        L, count = self.L, math.comb(self.L, self.N)
        if count > min(most, _MOST_STATES) or count * L > _MOST_CELLS:
            raise SolverError(f"{self} has too many states to list. Use a ring of L ≤ 20.")
        sites = np.zeros((count, L), np.uint8)
        places = np.array(list(itertools.combinations(range(L), self.N)), np.int64)
        np.put_along_axis(sites, places.reshape(count, self.N), 1, axis=1)
        states = bits.pack(sites)
        return states[np.lexsort(states.T)], np.full(count, 1 / count)

    def features(self, variant: int) -> PairsAndShape | None:
        # With one particle or one hole, the escape rate is the same in every state.
        needed = min(self.N, self.L - self.N) > 1
        return PairsAndShape(self.L, self.N, variant, type(self), self._factors) if needed else None

    def local_terms(self) -> LocalTerms:
        return bonds(self.L)

    def slow_states(self, s: float) -> Rows:
        return bits.pack(np.arange(self.L)[None] < self.N)

    def log_initial(self, row: Rows) -> float:
        return -math.log(math.comb(self.L, self.N))


_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
