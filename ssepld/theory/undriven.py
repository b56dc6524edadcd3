"""Solve a process that is driven exactly at s₀ through its original: ψ(s₀ + s) − ψ(s₀)."""

from __future__ import annotations

from functools import cached_property

from ssepld.models.base import Model
from ssepld.models.driven.base import Driven
from ssepld.theory.methods import choose_method, solver_class
from ssepld.theory.solver import Question, Report, Row, Solver


class Undriven(Solver):
    model: Driven

    def __init__(self, model: Driven, question: Question) -> None:
        super().__init__(model, question)
        method = choose_method(model.original, question)
        self._solver = solver_class(method)(model.original, question)

    @staticmethod
    def refusal(model: Model, question: Question) -> str:
        if not (isinstance(model, Driven) and model.is_exact):
            return "needs a model from ssepld.driven that is exact"
        return "" if question.times is None else "gives only the long-time limit, without t_obs"

    @staticmethod
    def volunteers(model: Model) -> bool:
        """One whose states can be listed is solved as it stands."""
        return isinstance(model, Driven) and model.method != "diagonalisation"

    @cached_property
    def _unbiased(self) -> Row:
        return self._solver.at(self.model.s, lambda share: None)

    def at(self, s: float, report: Report) -> Row:
        row = dict(self._solver.at(self.model.s + s, report) if s else self._unbiased)
        row["psi"] = row["psi"] - self._unbiased["psi"]
        if "psi_err" in row:
            row["psi_err"] = (row["psi_err"] + self._unbiased["psi_err"]) * bool(s)
        return row

    def warn(self) -> None:
        self._solver.warn()
