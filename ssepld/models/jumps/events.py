"""Dynamics that make one jump at a time, and find their own time scale with a short probe."""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np

from ssepld.compiled.streams import derive_key
from ssepld.errors import InputError
from ssepld.models.base import Dynamics, Floats, Ints, Model, Rows, recall
from ssepld.models.counters import Tallying

#: Jumps of one clone in one interval. Compiled code ignores Ctrl-C, so it must not run for long.
MAX_JUMPS = 50_000_000

#: Stands for the counts where nobody asks for them.
NO_COUNTS = np.zeros((0, 0))

#: Enough clones to judge the spread of their weights to a tenth.
_PROBE_CLONES = 128
#: Intervals that a probe may try, which span thirty decades.
_PROBE_RUNGS = 90


def too_many_jumps(s: float, duration: float) -> InputError:
    """Give the error for an interval that would never end."""
    return InputError(
        f"At s={s:g} a clone makes more than {MAX_JUMPS:,} jumps in an interval dt={duration:g}. "
        "Use a smaller dt or a weaker bias."
    )


def require_finite(s: float, log_weights: Floats) -> None:
    if not np.isfinite(log_weights).all():
        raise InputError(
            f"s={s:g} is too large: the logarithms of the weights overflow. "
            "Use a weaker bias, or rescale the observable."
        )


def _rung(index: int) -> float:
    """Give a number from the ladder ..., 0.5, 1, 2, 5, 10, ..., in which rung 0 is 1."""
    return float(f"{(1, 2, 5)[index % 3]}e{index // 3}")


class EventDynamics(Dynamics):
    """A subclass gives the loop. The interval and the cost follow from trying it."""

    def __init__(
        self, model: Model, s: float, interval_jumps: float, jump_cost: float, setup_cost: float
    ) -> None:
        """``interval_jumps`` bounds the default interval. The costs are in seconds per clone."""
        self.s = s
        self._model = model
        self._interval_jumps = interval_jumps
        self._jump_cost = jump_cost
        self._setup_cost = setup_cost

    @abstractmethod
    def _evolve(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
    ) -> int:
        """Do the work of ``advance``, and give the number of jumps made."""

    @abstractmethod
    def _fastest(self, rows: Rows) -> float:
        """Give the scale of the largest rate, plain or tilted, of leaving any of these states."""

    def advance(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
    ) -> None:
        self._evolve(rows, slots, key, duration, log_weights, increments)
        require_finite(self.s, log_weights[: len(rows)])

    @property
    def _probe(self) -> tuple[float, float]:
        return recall(self._model, ("probe", self.s), self._run_probe)

    def _run_probe(self) -> tuple[float, float]:
        """Lengthen the interval until weights spread or it holds enough jumps.

        Gives that interval, and the jumps per clone per unit time. The probe has a stream of its
        own, so the answer depends on the model and the bias alone.
        """
        n = _PROBE_CLONES
        rows, slots = np.zeros((n, self._model.n_words), np.uint64), np.arange(n)
        self._model.start(rows, slots, derive_key("pilot"))
        log_weights, increments = np.zeros(n), np.zeros(n)

        def trial(rung: int) -> tuple[bool, float]:
            key = derive_key("pilot", rung)
            jumps = self._evolve(rows, slots, key, _rung(rung), log_weights, increments) / n
            with np.errstate(all="ignore"):  # the range notices one clone that runs away
                return bool(log_weights.std() <= 1 and np.ptp(log_weights) <= 6), jumps

        fastest = self._fastest(rows)
        rung = math.floor(-3 * math.log10(fastest)) - 3 if 1e-290 < fastest < 1e290 else 0
        even, jumps = trial(rung)
        jump_rate = jumps / _rung(rung)
        if not even:
            for _ in range(_PROBE_RUNGS):
                rung -= 1
                if trial(rung)[0]:
                    return _rung(rung), jump_rate
            raise InputError(
                f"s={self.s:g} is too large: the weights differ widely however short the "
                "interval. Use a weaker bias, or rescale the observable."
            )
        best = rung
        for longer in range(rung + 1, min(rung + _PROBE_RUNGS, 900)):
            even, jumps = trial(longer)
            if jumps:
                jump_rate = jumps / _rung(longer)
            if not even or jumps > self._interval_jumps:
                return _rung(longer - 1), jump_rate
            if jumps:  # once every clone is absorbed, a longer interval tells nothing
                best = longer
        return _rung(best), jump_rate

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        interval, jump_rate = self._probe
        return jump_rate * self._jump_cost + self._setup_cost / interval

    def default_dt(self, unbiased: EventDynamics) -> float:
        """Give the probe's interval, or the unbiased one if less: a bias may freeze the process."""
        return min(self._probe[0], unbiased._probe[0])


class TallyingEvents(EventDynamics, Tallying):
    """Its loop also fills in the counts, unless they have no rows."""

    @abstractmethod
    def _evolve(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
        counts: Floats = NO_COUNTS,
    ) -> int: ...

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
        self._evolve(rows, slots, key, duration, log_weights, increments, counts)
        require_finite(self.s, log_weights[: len(rows)])
