"""Solve a diffusion at each bias, and carry on past those that have no finite answer."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import NamedTuple

from ssepld.compiled.blas import one_thread
from ssepld.models.base import Model, Runaway
from ssepld.models.diffusing import Diffusing
from ssepld.theory.solver import Question, Report, Row, Solver, as_row


class Answer(NamedTuple):
    psi: float
    mean_rate: float = math.nan
    variance_rate: float = math.nan
    psi_err: float = math.nan
    mean_rate_err: float = math.nan


class DiffusionSolver(Solver):
    """Where the process runs away, ψ is infinite or NaN."""

    model: Diffusing
    #: The first reason that it ran away for, which one warning gives for all such biases.
    _runaway: Runaway | None = None

    @staticmethod
    def refusal(model: Model, question: Question) -> str:
        if not isinstance(model, Diffusing):
            return "needs a model with a drift and a noise"
        return "" if question.times is None else "solves a diffusion only at long times"

    @abstractmethod
    def confined(self, s: float) -> Answer:
        """Solve at a bias at which the model sees no runaway."""

    @one_thread()
    def at(self, s: float, report: Report) -> Row:
        if not (runaway := self.model.runaway(s)):
            return as_row(self.confined(s))
        self._runaway = self._runaway or runaway
        self.remark(s, f"There is no finite answer at s={{s}}. {self._runaway}")
        return as_row(Answer(runaway.psi))
