"""The asymmetric simple exclusion process on a ring, written as any user's lattice model is.

Site j stands for the bond from j to j + 1, and its one move swaps the two ends. An index of
``site + 1 - len(state)`` counts from the end, so it wraps round the ring without a division.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.base import Ints
from ssepld.models.lattice.description.neighbours import MAX_SITES
from ssepld.models.lattice.standard.built_in import BuiltIn


def _swap(state: Ints, site: int, move: int) -> None:
    right = site + 1 - len(state)
    state[site], state[right] = state[right], state[site]


def _current(state: Ints, site: int, move: int) -> float:
    return 2.0 * state[site] - 1.0


def _rho1(state: Ints) -> float:
    angle = 2 * math.pi / len(state)
    turn, mode = complex(math.cos(angle), math.sin(angle)), 0j
    for value in state:
        mode = mode * turn + value
    return (mode.real**2 + mode.imag**2) / len(state)


class ASEP(BuiltIn):
    """N particles on a ring of L sites, hopping right at rate p and left at rate q into holes.

    Runs start from the stationary state, in which all arrangements are equally likely. For the
    current, ψ obeys the Gallavotti–Cohen symmetry ψ(s) = ψ(ln(p/q) − s). The observable ``"rho1"``
    is |δρ₁|², as for `SSEP`.

    Parameters
    ----------
    L
        Number of sites, at least 3.
    N
        Number of particles, from 0 to L. The default is ``L // 2``.
    p, q
        Rates of a hop to the right and to the left. One of them may be 0.
    observable
        ``"current"`` counts hops to the right less hops to the left, over all bonds.
        ``"activity"`` counts all hops.
    counters
        As for `LatticeModel`. Site j has one move, which swaps it with site j + 1.

    Examples
    --------
    >>> ASEP(L=20, p=2, q=1)
    ASEP(L=20, N=10, p=2.0, q=1.0, observable='current')
    """

    _public_name, _observable_label = "ASEP", "|δρ₁|²"

    def __init__(
        self,
        L: int,
        N: int | None = None,
        p: float = 1.0,
        q: float = 0.0,
        observable: str = "current",
        *,
        counters: Mapping[str, Any] | None = None,
    ) -> None:
        L = checks.integer("L", L, 3, MAX_SITES)
        particles = L // 2 if N is None else checks.integer("N", N, 0, L)
        p, q = checks.real("p", p), checks.real("q", q)
        if min(p, q) < 0 or max(p, q) == 0:
            raise InputError(
                f"p={p:g} and q={q:g} are not hop rates. Make neither negative, and one positive."
            )
        observable = checks.choice("observable", observable, ("current", "activity"))

        def initial(state: Ints, site: int, value: int) -> float:
            unplaced = particles
            for earlier in state[:site]:
                unplaced -= earlier
            return unplaced if value else len(state) - site - unplaced

        def rate(state: Ints, site: int, move: int) -> float:
            here, right = state[site], state[site + 1 - len(state)]
            return p * (here & ~right) + q * (right & ~here)

        super().__init__(
            L,
            initial=initial,
            rate=rate,
            jump=_swap,
            increment=_current if observable == "current" else None,
            reach=1,
            counters=counters,
            observables={"rho1": _rho1},
            parameters={"N": particles, "p": p, "q": q, "observable": observable},
        )
        self._with_current(_current, observable == "current")
        if p and q:
            self._multiples = {"entropy": ("current", math.log(p) - math.log(q))}
