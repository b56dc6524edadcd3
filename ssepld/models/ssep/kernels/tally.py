"""Every counter of the SSEP is a multiple of its hops, so no kernel needs to know of them."""

from __future__ import annotations

from typing import Any

import numpy as np

from ssepld.models.base import Dynamics, Floats, Ints, Rows
from ssepld.models.counters import Tallying


class _Multiples(Tallying):
    def __init__(self, dynamics: Dynamics, factors: Floats) -> None:
        self._dynamics, self._factors, self.cost = dynamics, factors, dynamics.cost

    def advance(self, *arguments: Any, **named: Any) -> None:
        self._dynamics.advance(*arguments, **named)

    def partway(self, *arguments: Any, **named: Any) -> tuple[Rows, Floats]:
        return self._dynamics.partway(*arguments, **named)

    def advance_tallying(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
        counts: Floats,
    ) -> None:
        self.advance(rows, slots, key, duration, log_weights, increments)
        counts[:] = np.outer(increments[: len(rows)], self._factors)


def with_counters(dynamics: Dynamics, factors: Floats | None) -> Dynamics:
    """Give dynamics that tally these multiples of the hops, if there are any."""
    return dynamics if factors is None else _Multiples(dynamics, factors)
