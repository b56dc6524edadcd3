"""The simple symmetric exclusion process on a ring, biased by its number of hops."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssepld import checks
from ssepld.compiled.jit import kernel
from ssepld.compiled.streams import next_uniform, open_stream
from ssepld.errors import InputError, SolverError
from ssepld.models.base import (
    Dynamics,
    Ints,
    JumpTable,
    Model,
    Observable,
    Rows,
    round_interval,
)
from ssepld.models.scalings import Scaling, diffusive
from ssepld.models.ssep import bits, observables
from ssepld.models.ssep.bkl import BklDynamics
from ssepld.models.ssep.features import PairsAndShape
from ssepld.models.ssep.vector import VectorDynamics

MAX_SITES = 2048
MAX_BIAS = 10.0
MAX_STATES = 200_000


@dataclass(frozen=True, init=False)
class SSEP(Model):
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

    increment_name = "hops"
    slow_observables = ("rho1",)

    def __init__(self, L: int, N: int | None = None) -> None:
        sites = checks.integer("L", L, 3, MAX_SITES)
        particles = sites // 2 if N is None else checks.integer("N", N, 0)
        if particles > sites:
            raise InputError(f"N={particles} particles do not fit on L={sites} sites. Give N ≤ L.")
        object.__setattr__(self, "L", sites)
        object.__setattr__(self, "N", particles)
        object.__setattr__(self, "n_words", len(bits.words_of(sites)))

    @property
    def parameters(self) -> Mapping[str, int]:
        return {"L": self.L, "N": self.N}

    @property
    def dynamics_names(self) -> tuple[str, ...]:
        return "vector", "bkl"

    @property
    def scalings(self) -> Mapping[str, Scaling]:
        return diffusive(self.L)

    def start(self, rows: Rows, slots: Ints, key: int) -> None:
        _scatter_particles(rows, slots, np.uint64(key), self.L, self.N)

    def dynamics(self, name: str, s: float) -> Dynamics:
        if abs(s) > MAX_BIAS:
            raise InputError(
                f"s={s:g} (lam={s * self.L**2:g}) is too strong a bias. "
                f"Use |s| ≤ {MAX_BIAS:g}, which is |lam| ≤ {MAX_BIAS * self.L**2:g} at L={self.L}."
            )
        most_hops = 2 * min(self.N, self.L - self.N)
        if name == "bkl":
            return BklDynamics(self.L, s, most_hops)
        return VectorDynamics(self.L, s, most_hops, self._typical_escape_rate(s))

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

    def observable(self, name: str) -> Observable:
        L = self.L
        if name == "occupancy":
            return Observable("occupancy", self.configurations)
        if name == "escape_rate":
            return Observable("escape rate r", lambda rows: observables.escape_rate(rows, L))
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

    def jump_table(self) -> JumpTable:
        L, count = self.L, math.comb(self.L, self.N)
        if count > MAX_STATES or count * L > 50 * MAX_STATES:
            raise SolverError(f"{self} has too many states to list. Use a ring of L ≤ 20.")
        sites = np.zeros((count, L), np.uint8)
        places = np.array(list(itertools.combinations(range(L), self.N)), np.int64)
        np.put_along_axis(sites, places.reshape(count, self.N), 1, axis=1)
        states = bits.pack(sites)
        order = np.argsort(_sort_keys(states))
        states, sites = states[order], sites[order]
        source, bond = np.nonzero(sites != np.roll(sites, -1, axis=1))
        both_ends = bits.pack(np.eye(L) + np.roll(np.eye(L), 1, axis=1))
        target = np.searchsorted(_sort_keys(states), _sort_keys(states[source] ^ both_ends[bond]))
        ones = np.ones(len(source))
        return JumpTable(
            states, np.full(count, 1 / count), np.zeros(count), source, target, ones, ones
        )

    def features(self, variant: int) -> PairsAndShape | None:
        # With one particle or one hole, the escape rate is the same in every state.
        return PairsAndShape(self, variant) if min(self.N, self.L - self.N) > 1 else None

    def slow_states(self, s: float) -> Rows:
        return bits.pack(np.arange(self.L)[None] < self.N)

    def log_initial(self, row: Rows) -> float:
        return -math.log(math.comb(self.L, self.N))


_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def _sort_keys(states: Rows) -> NDArray[Any]:
    """Give one sortable value per ring, in the order of the rings as binary numbers."""
    if states.shape[1] == 1:
        return states[:, 0]
    return np.ascontiguousarray(states[:, ::-1], ">u8").view(f"S{8 * states.shape[1]}")[:, 0]


@kernel
def _scatter_particles(rows: Rows, slots: Ints, key: Any, L: int, N: int) -> None:
    """Fill each site with probability (particles left)/(sites left), which is uniform overall."""
    for i in range(len(slots)):
        stream, left = open_stream(key, np.uint64(slots[i])), N
        for word in range((L + 63) // 64):
            filled = np.uint64(0)
            for site in range(64 * word, min(L, 64 * word + 64)):
                u, stream = next_uniform(stream)
                take = u * (L - site) < left
                filled |= np.uint64(take) << np.uint64(site & 63)
                left -= take
            rows[i, word] = filled
