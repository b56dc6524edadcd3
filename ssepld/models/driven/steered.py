"""A driven model as its original under steered dynamics.

Without a further bias their weights are dropped. A further bias s′ weighs a path by exp(−s′A). With
the ideal h, that is the original's weight at s + s′, times exp(−ψt) and the ratio of h at the two
ends. In that form the weights are far quieter, and ψ(s + s′) − ψ(s) comes out right even where s′
leads to states in which h is only roughly known.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssepld import checks
from ssepld.compiled.streams import derive_key
from ssepld.errors import InputError
from ssepld.models.base import (
    Dynamics,
    Floats,
    Ints,
    Model,
    Observable,
    Rows,
    recall,
    round_interval,
)
from ssepld.models.chain.kernels import draw_states
from ssepld.models.driven.base import Driven
from ssepld.models.driven.drive import Drive

#: A default interval holds this many seconds of one clone's work, and at least so many jumps.
_INTERVAL_SECONDS, _INTERVAL_JUMPS = 1.5e-6, 2.0
#: Clones that show how far the weights of a further bias spread, and the intervals that they try.
_PROBE_CLONES, _PROBE_TRIES = 128, 60


class Reweighted(Dynamics):
    """Steered dynamics, with the weights of the driven process at the further bias ``s``."""

    def __init__(self, model: SteeredOriginal, s: float) -> None:
        self._drive, self._s, self._is_tilted = model.drive, s, bool(s) and model.is_exact
        self.steered = model.drive.steering.dynamics(model.mover, model.s + s * self._is_tilted)
        self.cost = self.steered.cost

    def advance(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
    ) -> None:
        drive, n = self._drive, len(rows)
        before = drive.log_h(rows) if self._is_tilted else 0.0
        self.steered.advance(rows, slots, key, duration, log_weights, increments)
        if self._is_tilted:
            log_weights[:n] += drive.log_h(rows) - before - drive.quality.psi * duration
        else:
            log_weights[:n] = -self._s * increments[:n]

    def partway(
        self, row: Rows, slot: int, key: int, duration: float, times: Floats
    ) -> tuple[Rows, Floats]:
        return self.steered.partway(row, slot, key, duration, times)


class SteeredOriginal(Driven):
    dynamics_names = ("driven",)

    def __init__(self, original: Model, drive: Drive) -> None:
        self.original, self.drive, self.n_words = original, drive, original.n_words

    @property
    def mover(self) -> Model:
        """The model whose dynamics are steered."""
        return self.original

    def start(self, rows: Rows, slots: Ints, key: int) -> None:
        numbers = np.zeros((len(rows), 1), np.uint64)
        draw_states(numbers, slots, np.uint64(key), np.cumsum(self.drive.chances))
        rows[:, : self.n_words] = self.drive.states[numbers[:, 0]]

    def _reweighted(self, s: float) -> Reweighted:
        return Reweighted(self, s)

    def dynamics(self, name: str, s: float) -> Reweighted:
        checks.choice("dynamics", name, self.dynamics_names)
        s = checks.real("s", s)
        return recall(self, ("dynamics", s), lambda: self._reweighted(s))

    def default_dt(self, s: float) -> float:
        return recall(self, ("interval", s), lambda: self._even_interval(s))

    def _even_interval(self, s: float) -> float:
        if not (pace := self.drive.pace):
            return 1.0
        dt = max(_INTERVAL_JUMPS / pace, _INTERVAL_SECONDS / self.dynamics("driven", 0.0).cost)
        if not s:
            return round_interval(dt)
        dynamics, slots = self.dynamics("driven", s), np.arange(_PROBE_CLONES)
        rows = np.zeros((_PROBE_CLONES, self.n_words), np.uint64)
        log_weights, unused = np.zeros((2, _PROBE_CLONES))
        self.start(rows, slots, derive_key("probe"))
        # From below, since a strong bias may make a long interval endless.
        tried, longest = round_interval(1e-3 / pace), round_interval(dt)
        for attempt in range(_PROBE_TRIES):
            if (longer := round_interval(2.6 * tried)) > longest:
                break
            dynamics.advance(rows, slots, derive_key("probe", attempt), longer, log_weights, unused)
            if not log_weights.std() <= 1:
                if attempt:
                    break
                raise InputError(
                    f"s={s:g} is too large: the weights differ widely however short the interval. "
                    f"Use a weaker bias, or the original model at s={self.s + s:g}."
                )
            tried = longer
        return tried

    def configurations(self, rows: Rows) -> NDArray[Any]:
        return self.original.configurations(rows)

    def observable(self, name: str) -> Observable:
        return self.original.observable(name)
