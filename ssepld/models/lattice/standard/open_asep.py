"""The exclusion process between two reservoirs, written as any user's lattice model is.

Move 0 at site j acts on the bond to its right, which at the last site leads to a reservoir. Move 1
exists only at site 0, and acts on the bond to the left reservoir.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.base import Ints
from ssepld.models.lattice.description.neighbours import MAX_SITES
from ssepld.models.lattice.standard.built_in import BuiltIn


def _hop(state: Ints, site: int, move: int) -> None:
    state[site] = 1 - state[site]
    if move == 0 and site + 1 < len(state):
        state[site + 1] = 1 - state[site + 1]


def _current(state: Ints, site: int, move: int) -> float:
    return (2 * state[site] - 1) * (1 - 2 * move) / (len(state) + 1)


def _filling(state: Ints) -> float:
    count = 0
    for value in state:
        count += value
    return count / len(state)


def _read_rate(name: str, value: float) -> float:
    if (rate := checks.real(name, value)) < 0:
        raise InputError(f"{name}={rate:g} is not a rate. Give a value of at least 0.")
    return rate


class OpenASEP(BuiltIn):
    """Particles that hop along L sites between two reservoirs. The default is the open TASEP.

    The open SSEP between the densities ρ_a and ρ_b has p = q = 1, α = ρ_a, γ = 1 − ρ_a, δ = ρ_b and
    β = 1 − ρ_b.

    A run starts from independent sites, with a density that falls linearly from α/(α + γ) on the
    left to δ/(β + δ) on the right. That is not the stationary state, so a short run has a
    transient. The observable ``"filling"`` is the fraction of occupied sites.

    Parameters
    ----------
    L
        Number of sites.
    p, q
        Rates of a hop to the right and to the left.
    alpha, gamma
        Rates at which a particle enters, and leaves, on the left.
    beta, delta
        Rates at which a particle leaves, and enters, on the right.
    observable
        ``"current"`` is the net number of hops to the right, as a mean over all L + 1 bonds. Any
        one bond gives the same ψ, since the counts differ by at most L. But the mean spreads the
        bias evenly, so its weights are far less noisy. ``"activity"`` counts all hops, those of
        the reservoirs included.
    counters
        As for `LatticeModel`. Move 0 crosses the bond to the right of its site, and move 1 at
        site 0 the bond to the left reservoir.

    Examples
    --------
    >>> from ssepld import exact
    >>> round(float(exact(OpenASEP(L=4), s=0).mean_rate), 6)  # (L + 2)/(4L + 2)
    0.333333
    """

    _public_name, _observable_label = "OpenASEP", "fraction of occupied sites"

    def __init__(
        self,
        L: int,
        p: float = 1,
        q: float = 0,
        alpha: float = 1,
        beta: float = 1,
        gamma: float = 0,
        delta: float = 0,
        observable: str = "current",
        *,
        counters: Mapping[str, Any] | None = None,
    ) -> None:
        L = checks.integer("L", L, 1, MAX_SITES)
        given = {"p": p, "q": q, "alpha": alpha, "beta": beta, "gamma": gamma, "delta": delta}
        rates = {name: _read_rate(name, value) for name, value in given.items()}
        p, q, alpha, beta, gamma, delta = rates.values()
        observable = checks.choice("observable", observable, ("current", "activity"))
        if L > 1 and not (p or q):
            raise InputError("p and q are both 0, so nothing hops. Make one of them positive.")
        ends = [into / (into + out) for into, out in ((alpha, gamma), (delta, beta)) if into + out]
        if not ends:
            raise InputError(
                "alpha, beta, gamma and delta are all 0, so there is no reservoir. Make one "
                "positive, or use ssepld.ASEP for a ring."
            )
        left, right = ends[0], ends[-1]

        def initial(state: Ints, site: int, value: int) -> float:
            density = left + (right - left) * (site + 1) / (len(state) + 1)
            return density if value else 1 - density

        def rate(state: Ints, site: int, move: int) -> float:
            if move == 1:
                return 0.0 if site else gamma if state[0] else alpha
            if site + 1 == len(state):
                return beta if state[site] else delta
            here, there = state[site], state[site + 1]
            return p * (here & ~there) + q * (there & ~here)

        super().__init__(
            L,
            initial=initial,
            rate=rate,
            jump=_hop,
            increment=_current if observable == "current" else None,
            n_moves=2,
            reach=1,
            counters=counters,
            observables={"filling": _filling},
            parameters={**rates, "observable": observable, "boundary": "open"},
        )
        self._with_current(_current, observable == "current")

    def __repr__(self) -> str:
        return super().__repr__().replace(", boundary='open'", "")
