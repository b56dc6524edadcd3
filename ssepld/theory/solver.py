"""What every exact solver offers.

A solver is made for one model and one question, and is then asked for one bias after another. So it
studies the model once, and may start each bias from the nearest one that it has solved. Its caller
owns the loop over biases, and with it progress, Ctrl-C and whatever was finished before an error.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ssepld import checks
from ssepld.errors import SolverError, SsepldWarning
from ssepld.models.base import Model
from ssepld.models.capped import warn_of_pressure

#: One bias's answers by their dataset names. Each is a number, or lies over the times or the sites.
Row = dict[str, Any]
#: Is told which share of one bias's work is done. It may raise, to cancel.
Report = Callable[[float], None]

_COLUMNS = ("psi", "mean_rate", "variance_rate", "psi_err", "mean_rate_err")
#: A warning names this many biases.
_MOST_NAMED = 5


class Question(NamedTuple):
    """All that is asked, apart from the bias."""

    #: Finite times, or None for the long-time limit.
    times: list[float] | None = None
    rtol: float = 1e-6
    profiles: bool = False
    #: Seconds for each bias, for a solver that can stop early.
    max_time: float = 300.0


class Solver(ABC):
    #: Whether it can add ``occupancy_ave`` and ``occupancy_end``.
    gives_profiles = False
    #: Whether it slows down, or fails, at a bias at which two phases all but tie.
    struggles_at_ties = False

    def __init__(self, model: Model, question: Question) -> None:
        self.model, self.question = model, question
        self._remarks: dict[tuple[str, type[SsepldWarning]], list[float]] = {}
        #: Biases, each with how hard its process presses against a cap.
        self.pressures: list[tuple[float, float]] = []

    @staticmethod
    @abstractmethod
    def refusal(model: Model, question: Question) -> str:
        """Say why it cannot take a problem, or give '' if it can try."""

    @staticmethod
    def volunteers(model: Model) -> bool:
        """Say whether it should be preferred to the solvers after it, for a model that it takes."""
        return True

    @abstractmethod
    def at(self, s: float, report: Report) -> Row:
        """Give the answers at one bias, or raise SolverError. It can be asked again after that."""

    def remark(self, s: float, text: str, category: type[SsepldWarning] = SsepldWarning) -> None:
        """Keep a warning for `warn`. In its text, ``{s}`` stands for the biases that share it."""
        self._remarks.setdefault((text, category), []).append(s)

    def take_remarks(self, other: Solver) -> None:
        """Keep another solver's warnings, to give them together with its own."""
        self.pressures += other.pressures
        for key, biases in other._remarks.items():
            self._remarks.setdefault(key, []).extend(biases)

    def warn(self) -> None:
        """Give each warning that has arisen since the last call, once for all its biases."""
        remarks, pressures, self._remarks, self.pressures = self._remarks, self.pressures, {}, []
        warn_of_pressure(pressures)
        for (text, category), biases in remarks.items():
            checks.warn(text.replace("{s}", listed(biases)), category)


def listed(biases: list[float]) -> str:
    """Name the first few of some biases."""
    return ", ".join(f"{s:g}" for s in biases[:_MOST_NAMED]) + ", ..." * (len(biases) > _MOST_NAMED)


def as_row(answers: Any) -> Row:
    """Name ψ, −ψ′, ψ″ and, if they follow along the last axis, the errors of the first two."""
    return dict(zip(_COLUMNS, np.moveaxis(np.asarray(answers, float), -1, 0), strict=False))


def as_finite_row(answers: Any) -> Row:
    """Do the same for answers that are exact to rounding, unless they have overflowed."""
    answers = np.asarray(answers, float)
    if np.isnan(answers[..., :2]).any() or np.isinf(answers).any():
        raise SolverError("The answer is beyond double precision. Try a weaker bias.")
    return as_row(answers)
