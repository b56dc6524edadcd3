"""The list of exact solvers, and the choice among them. Each is imported when it is first asked."""

from __future__ import annotations

import importlib
from typing import Any

from ssepld import checks
from ssepld.errors import InputError, SolverError
from ssepld.models.base import Model
from ssepld.theory.solver import Question, Solver

#: Each method's module and class, the best first.
_SOLVERS = {
    "original": ("undriven", "Undriven"),
    "bethe": ("bethe", "Bethe"),
    "truncation": ("truncation", "Truncation"),
    "riccati": ("diffusions.riccati", "Riccati"),
    "grid": ("diffusions.grid", "Grid"),
    "mps": ("mps.solver", "MatrixProducts"),
    "diagonalisation": ("diagonalisation", "Diagonalisation"),
}
METHODS = tuple(_SOLVERS)


def solver_class(method: str) -> type[Solver]:
    module, name = _SOLVERS[method]
    return getattr(importlib.import_module(f"ssepld.theory.{module}"), name)


def choose_method(model: Model, question: Question, method: Any = "auto") -> str:
    """Give the first method that can take the problem. Each solver says so for itself."""
    method = checks.choice("method", method, ["auto", *METHODS])
    refusals, able = {}, []
    for name in METHODS if method == "auto" else [method]:
        solver = solver_class(name)
        lacks = "gives no profile" * (question.profiles and not solver.gives_profiles)
        refusals[name] = solver.refusal(model, question) or lacks
        if not refusals[name]:
            if method == name or solver.volunteers(model):
                return name
            able.append(name)
    if able:
        return able[0]
    if method == "auto":
        reasons = "".join(f"\n  {name!r} {reason}" for name, reason in refusals.items())
        raise SolverError(
            f"No exact solver can take {model.name}. Use ssepld.estimate, or ssepld.run for a "
            f"finite time.{reasons}"
        )
    raise InputError(f"method={method!r} {refusals[method]}. Use method='auto'.")
