"""Kinetically constrained models of a glass, written as any user's lattice model is."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.base import Ints
from ssepld.models.lattice.description.neighbours import MAX_SITES
from ssepld.models.lattice.standard.built_in import BuiltIn


def _flip(state: Ints, site: int, move: int) -> None:
    state[site] = 1 - state[site]


def _excitations(state: Ints) -> float:
    count = 0
    for value in state:
        count += value
    return count / len(state)


def _read(L: int, c: float, boundary: str) -> tuple[int, float, bool]:
    L, c = checks.integer("L", L, 2, MAX_SITES), checks.real("c", c)
    if not 0 < c < 1:
        raise InputError(f"c={c:g} is not a concentration. Give a value between 0 and 1.")
    return L, c, checks.choice("boundary", boundary, ("periodic", "open")) == "open"


class _Constrained(BuiltIn):
    _observable_label = "fraction of excited sites"

    def _define(
        self,
        L: int,
        c: float,
        is_open: bool,
        rate: Callable[..., float],
        counters: Any,
        needs_one: bool,
    ) -> None:
        def initial(state: Ints, site: int, value: int) -> float:
            if value or not needs_one:
                return c if value else 1 - c
            for earlier in state[:site]:
                if earlier:
                    return 1 - c
            # With no excitation so far, one of the remaining sites must have one.
            return (1 - c) * abs(math.expm1((len(state) - site - 1) * math.log1p(-c)))

        super().__init__(
            L,
            initial=initial,
            rate=rate,
            jump=_flip,
            reach=1,
            counters=counters,
            observables={"excitations": _excitations},
            # Parameters key the random streams and the checkpoints, so a ring names no boundary.
            parameters={"c": c, "boundary": "open"} if is_open else {"c": c},
        )


class East(_Constrained):
    """L spins, each of which can flip only while its left neighbour is excited.

    A spin that can flip goes from 0 to 1 at rate c, and from 1 to 0 at rate 1 − c. The biased
    observable is the activity, the number of flips. Runs start from equilibrium, in which each spin
    is excited with probability c. On a ring, the state with no excitation neither reaches another
    nor is reached, so it is left out. The observable ``"excitations"`` is the fraction of excited
    spins.

    Parameters
    ----------
    L
        Number of sites, at least 2.
    c
        Equilibrium concentration of excitations, strictly between 0 and 1.
    boundary
        ``"periodic"`` for a ring. With ``"open"``, a fixed excited spin stands left of site 0.
    counters
        As for `LatticeModel`. Each site has one move, which flips it.

    Examples
    --------
    >>> East(L=20, c=0.3)
    East(L=20, c=0.3)
    """

    _public_name = "East"

    def __init__(
        self,
        L: int,
        c: float,
        boundary: str = "periodic",
        *,
        counters: Mapping[str, Any] | None = None,
    ) -> None:
        L, c, is_open = _read(L, c, boundary)

        def rate(state: Ints, site: int, move: int) -> float:
            left = 1 if is_open and site == 0 else state[site - 1]
            return left * (1 - c if state[site] else c)

        self._define(L, c, is_open, rate, counters, needs_one=not is_open)


class FA(_Constrained):
    """The Fredrickson–Andersen model: each excited neighbour lets a spin flip.

    With n excited neighbours, a spin goes from 0 to 1 at rate n·c, and from 1 to 0 at rate
    n·(1 − c). The biased observable is the activity, the number of flips. Runs start from
    equilibrium: each spin is excited with probability c, given that at least one is. The
    observable ``"excitations"`` is the fraction of excited spins.

    Parameters
    ----------
    L
        Number of sites, at least 2.
    c
        Equilibrium concentration of excitations, strictly between 0 and 1.
    boundary
        ``"periodic"`` for a ring. With ``"open"``, the two end spins have one neighbour each.
    counters
        As for `LatticeModel`. Each site has one move, which flips it.

    Examples
    --------
    >>> FA(L=20, c=0.3, boundary="open")
    FA(L=20, c=0.3, boundary='open')
    """

    _public_name = "FA"

    def __init__(
        self,
        L: int,
        c: float,
        boundary: str = "periodic",
        *,
        counters: Mapping[str, Any] | None = None,
    ) -> None:
        L, c, is_open = _read(L, c, boundary)

        def rate(state: Ints, site: int, move: int) -> float:
            left = 0 if is_open and site == 0 else state[site - 1]
            right = 0 if is_open and site == len(state) - 1 else state[site + 1 - len(state)]
            return (left + right) * (1 - c if state[site] else c)

        self._define(L, c, is_open, rate, counters, needs_one=True)
