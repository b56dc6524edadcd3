"""Compare a lattice's compiled rules with Python, on a sample of the states that are visited.

Compiled code checks itself wherever Numba is known to differ. This is the net for all the rest.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ssepld.errors import InputError
from ssepld.models.base import Ints
from ssepld.models.functions.compiling import Compiled
from ssepld.models.functions.interpreting import Sampling


def for_listing() -> Sampling:
    """Small models are compared at every move, which takes up to a tenth of a second."""
    return Sampling(free=3000, one_in=20_000)


def for_running() -> Sampling:
    """A comparison costs about as much as a thousand jumps."""
    return Sampling(free=200, one_in=100_000)


def compare(function: Compiled, *arguments: Any) -> None:
    """Compare one call. If it raises, the kernel that needs it will say where."""
    try:
        function.compare(*arguments)
    except InputError:
        raise
    except Exception:
        return


def compare_move(functions: Mapping[str, Compiled], state: Ints, site: int, move: int) -> None:
    """Compare all that the rules say of one move."""
    compare(functions["rate"], state, site, move)
    if "integrand" in functions:
        compare(functions["integrand"], state, site)
    try:
        possible = functions["rate"].dispatcher(state, site, move) > 0
    except Exception:
        return
    for role in ("increment", "jump"):
        if possible and role in functions:
            compare(functions[role], state, site, move)
