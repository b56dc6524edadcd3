"""Solve a diffusion at each bias, and carry on past those that have no finite answer."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssepld import checks
from ssepld.compiled.blas import one_thread
from ssepld.errors import SsepldWarning
from ssepld.models.base import Floats, Model, Runaway
from ssepld.models.diffusing import Diffusing


class Answer(NamedTuple):
    psi: float
    mean_rate: float = math.nan
    variance_rate: float = math.nan
    psi_err: float = math.nan
    mean_rate_err: float = math.nan


def refusal(model: Model, finite_time: bool) -> str:
    if not isinstance(model, Diffusing):
        return "needs a model with a drift and a noise"
    return "solves a diffusion only at long times" if finite_time else ""


@one_thread()
def at_each(
    model: Model, biases: list[float], solve: Callable[[Diffusing, float], Answer]
) -> Floats:
    """Give an `Answer` for each bias. Where the process runs away, ψ is infinite or NaN."""
    assert isinstance(model, Diffusing)
    answers, lost = [], dict[float, Runaway]()
    for s in biases:
        if runaway := model.runaway(s):
            lost[s] = runaway
        answers.append(Answer(runaway.psi) if runaway else solve(model, s))
    if lost:
        places, first = ", ".join(f"{s:g}" for s in lost), next(iter(lost.values()))
        checks.warn(f"There is no finite answer at s={places}. {first}", SsepldWarning)
    return np.array(answers)
