"""The event whose chance a tail gives: that *A* is at least, or at most, some value by some time.

Both sides are one problem for the *total* X = sign·*A*, which is to reach a *level*.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.base import Floats, Model, require_model


@dataclass(frozen=True)
class Event:
    model: Model
    t_obs: float
    #: ``"above"`` or ``"below"``, the values as they were typed, and whether those were a list.
    side: str
    values: tuple[float, ...]
    is_list: bool

    @property
    def sign(self) -> float:
        return 1.0 if self.side == "above" else -1.0

    @property
    def levels(self) -> Floats:
        return self.sign * np.array(self.values) + 0.0


def read_event(model: Any, t_obs: Any, above: Any, below: Any) -> Event:
    """Check the arguments that say which tail is meant."""
    description, time = require_model(model).description, checks.positive("t_obs", t_obs)
    if (above is None) == (below is None):
        cause = "Neither above nor below is" if above is None else "Both above and below are"
        raise InputError(f"{cause} given. Give exactly one, as a value of A or a list of them.")
    if not math.isclose(time, description.whole_steps(time), rel_tol=1e-9):
        raise InputError(
            f"t_obs={time:g} is not a whole number of steps. {model.name} moves in steps of "
            f"{description.time_step:g}, so give a multiple of that."
        )
    side, given = ("above", above) if below is None else ("below", below)
    values = tuple(checks.each(side, given, checks.real))
    return Event(model, time, side, values, checks.is_sequence(given))
