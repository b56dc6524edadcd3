"""A diffusion at one bias, plain or steered."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.diffusion.kernels.equation import Equation
from ssepld.models.diffusion.kernels.heun import Steps
from ssepld.models.diffusion.kernels.local import Steer
from ssepld.models.discretised import COARSENING, SteppedDynamics
from ssepld.models.drivable import Drifting

#: Rough seconds in one step of one clone: for each coordinate, ...
_COORDINATE_SECONDS = 8e-9
#: ... each call of a function that takes an array, and each product in a matrix, ...
_CALL_SECONDS, _PRODUCT_SECONDS = 3e-8, 3e-10
#: ... and each line and each plane of a guide.
_LINE_SECONDS, _PLANE_SECONDS = 1.5e-8, 5e-8


class Division(NamedTuple):
    """How `estimate` has intervals cut up: see `Discretised.in_steps`."""

    refinement: int
    coarse: bool


def step_seconds(equation: Equation, steer: Steer | None) -> float:
    call = equation.size * _COORDINATE_SECONDS / 2 + _CALL_SECONDS * (equation.size > 1)
    products = len(equation.code.pattern)
    seconds = (
        call * (len(equation.fields) + 1 + 3 * equation.code.may_curl) + products * _PRODUCT_SECONDS
    )
    if steer is None:
        return seconds
    shape = steer.shape
    seconds += call * (1 + 4 * equation.n_noises * math.isnan(steer.divergence))
    seconds += (4 * products + 2 * len(shape.curvature)) * _PRODUCT_SECONDS
    return seconds + len(shape.lines) * _LINE_SECONDS + len(shape.planes) * _PLANE_SECONDS


class DiffusionDynamics(SteppedDynamics, Drifting):
    """Cuts each interval into equal steps, none longer than ``step``."""

    def __init__(
        self,
        equation: Equation,
        steer: Steer,
        steered: bool,
        step: float,
        division: Division | None,
    ) -> None:
        self._equation, self._how = equation, (steer, steered)
        self._step, self._division = step, division
        self.cost = step_seconds(equation, steer if steered else None) / step
        if division:
            self.cost *= division.refinement / (COARSENING if division.coarse else 1)

    def _steps(self, duration: float) -> Steps:
        wanted, joined = duration / self._step * (1 - 1e-12), 1
        count = max(1, math.ceil(wanted))
        if self._division:
            count = self._division.refinement * math.ceil(count / COARSENING)
            count, joined = (
                (count, COARSENING) if self._division.coarse else (count * COARSENING, 1)
            )
        return Steps(duration / count, 0, count, joined)

    def step_in(self, duration: float) -> float:
        return self._steps(duration).length

    def motion(self, states: Floats) -> tuple[Floats, Floats]:
        local = self._equation.inspect(self._how[0], states, self._step).local
        return local.velocity.T, local.growth

    def _make(
        self, steps: Steps, rows: Rows, slots: Ints, key: int, log_weights: Floats, gains: Floats
    ) -> None:
        equation, states = self._equation, rows.view(np.float64)
        before = states[:, : equation.size].copy()
        if not equation.evolve(*self._how, steps, states, slots, key, log_weights, gains):
            results = states[:, : equation.size], log_weights[: len(rows)], gains[: len(rows)]
            bad = np.isfinite(np.column_stack(results)).all(axis=1).argmin()
            raise equation.blame(*self._how, steps, before[bad], slots[bad], key)

    def advance(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
    ) -> None:
        self._make(self._steps(float(duration)), rows, slots, key, log_weights, increments)

    def partway(
        self, row: Rows, slot: int, key: int, duration: float, times: Floats
    ) -> tuple[Rows, Floats]:
        """Stop at the step that is nearest to each time."""
        steps, moving = self._steps(float(duration))._replace(stop=0), row[None].copy()
        rows, gains = np.tile(row, (len(times), 1)), np.zeros(len(times))
        for i, time in enumerate(times):
            steps = steps._replace(first=steps.stop, stop=round(float(time) / steps.length))
            self._make(steps, moving, np.array([slot]), key, np.empty(1), gains[i:])
            rows[i] = moving[0]
        return rows, gains.cumsum()
