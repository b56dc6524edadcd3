"""What drives a process, and how good that is."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ssepld.errors import InputError, SolverError
from ssepld.models.base import Floats, Model, Rows, Steering, row_keys
from ssepld.models.jumping import Jumping

#: The method of a drive that no solver gave.
FIT = "fit"
#: A process that is all but frozen is given this share of its plain rate of jumps. Less is noise.
_LEAST_PACE = 1e-3


class Tied(SolverError):
    """Sets of states that hardly exchange grow so equally that no h can be told, by any means."""


def absorbed(s: float) -> InputError:
    """Give the error for a biased process that comes to a halt."""
    return InputError(
        f"At s={s:g} the biased process ends in an absorbing state, so there is no process to "
        "drive. Choose a bias that keeps it alive, or use ssepld.run for a finite time."
    )


class Quality(NamedTuple):
    """The biased ensemble of the original, and how near a driven process comes to it."""

    psi: float
    psi_err: float
    mean_rate: float
    mean_rate_err: float
    #: The driven process's own mean rate, without a bias.
    own_mean_rate: float = math.nan
    own_mean_rate_err: float = math.nan
    #: ψ − ⟨E⟩, the rate at which its paths can be told from those of the ideal process.
    gap: float = math.nan
    gap_err: float = math.nan
    #: Why it is not to be trusted, in a sentence each.
    faults: tuple[str, ...] = ()

    @classmethod
    def ideal(cls, psi: float, psi_err: float, mean_rate: float, error: float) -> Quality:
        """Give that of a process whose h is as exact as its ψ."""
        return cls(psi, psi_err, mean_rate, error, mean_rate, error, 0.0, psi_err)


@dataclass(frozen=True, eq=False)
class Drive:
    """A guide at one bias, with all that is needed to move by it."""

    s: float
    method: str
    log_h: Callable[[Rows], Floats]
    steering: Steering
    #: Distinct states of the stationary process, and their chances.
    states: Rows
    chances: Floats
    #: Jumps or steps in a unit of time.
    pace: float
    quality: Quality
    relaxation_time: float = 0.0
    #: Tells this h from others that the same method might give.
    mark: str = ""
    #: Says in which rows h can be relied on, if that is not in all.
    covers: Callable[[Rows], Any] | None = None
    #: What a user should know of the process, though it is no fault.
    note: str = ""
    #: Why no solver gave h, if one was asked.
    refusal: str = ""


def tallied(sample: Rows) -> tuple[Rows, Floats]:
    """Give the distinct states of a sample, and the share of each."""
    _, first, counts = np.unique(row_keys(sample), return_index=True, return_counts=True)
    return sample[first], counts / len(sample)


def pace_of(model: Model, s: float, psi: float, rows: Rows, chances: Floats | None = None) -> float:
    """Give the ideal process's rate of jumps among these states, from E = ψ. In steps it is 1."""
    if not isinstance(model, Jumping):
        return 1.0
    exits = model.exits(rows, 0)
    escape = np.average(exits.escape, weights=chances)
    driven = psi + escape + s * np.average(exits.state_rate, weights=chances)
    return float(max(driven, _LEAST_PACE * escape))


def evenly_drawn(chances: Floats, count: int) -> Any:
    """Choose so many places, each as often as its chance asks, to within one."""
    running = np.cumsum(chances)
    return np.searchsorted(running, (np.arange(count) + 0.5) / count * running[-1])
