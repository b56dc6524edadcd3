"""The tilt of a jump process, and the limit on it.

A jump of rate w and increment a is made at the tilted rate w·e^(−sa). If R and R_s are the sums of
the plain and the tilted rates out of a state, and the observable grows at the rate g there, then

    ln Υ = ∫ (R_s − R − s·g) dt

is the exact weight of a trajectory. It does not depend on how many jumps were made, so it is far
quieter than e^(−sA), and it is zero at s = 0.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ssepld.errors import InputError
from ssepld.models.base import Floats

#: A bias may speed a jump up by no more than e to this power.
MAX_TILT = 30.0


def bias_too_large(s: float, increment: float) -> InputError:
    """Give the error for a bias that would speed a jump up beyond any use."""
    return InputError(
        f"s={s:g} is too large: it multiplies the rate of a jump with increment {increment:g} by "
        f"exp({-s * increment:.3g}). Keep |s| below {MAX_TILT / abs(increment):.3g}."
    )


def require_bearable(s: float, increments: Floats) -> None:
    """Refuse a bias that takes any of these jumps beyond the limit."""
    worst = float(increments.min(initial=0) if s > 0 else increments.max(initial=0))
    if -s * worst > MAX_TILT:
        raise bias_too_large(s, worst)


def tilted(rates: Any, increments: Floats, s: float, gains: Any = 0.0) -> tuple[Floats, Floats]:
    """Give the tilted rates, and their excess over the plain ones, precise also as s → 0.

    ``gains`` steers them: the logarithm of a further factor on each. A tilt stops at its limit,
    which suits a search or a lower bound. Dynamics call `require_bearable` first.
    """
    with np.errstate(over="ignore"):  # weights that overflow are reported where they are used
        exponent = np.minimum(-s * increments, MAX_TILT) + gains
        return rates * np.exp(exponent), rates * np.expm1(exponent)
