"""A driven diffusion has the original's noise, and the drift F + D·(∇ln h − s·c)."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from ssepld import checks
from ssepld.errors import InputError, SsepldWarning
from ssepld.models.base import Floats, Model, Rows, recall
from ssepld.models.discretised import Discretised, SteppedDynamics
from ssepld.models.drivable import Drifting
from ssepld.models.driven.steered import Reweighted, SteeredOriginal

#: Steering alone leaves a variance wrong by up to 1%, which a run without weights would resolve.
#: So a driven process takes this many times more steps, and the error falls as the square of that.
_FINER = 8


class _Stepped(Reweighted, SteppedDynamics):
    def step_in(self, duration: float) -> float:
        assert isinstance(self.steered, SteppedDynamics)
        return self.steered.step_in(duration)


class DrivenDiffusion(SteeredOriginal, Discretised):
    original: Discretised
    #: The arguments of `Discretised.in_steps`.
    _division = _FINER, False

    @property
    def mover(self) -> Model:
        return self.original.in_steps(*self._division)

    def _reweighted(self, s: float) -> Reweighted:
        return _Stepped(self, s)

    def _motion(self, states: Floats) -> tuple[Floats, Floats]:
        steered = self.dynamics("driven", 0.0).steered
        assert isinstance(steered, Drifting)
        return steered.motion(states)

    def growth(self, rows: Rows) -> Floats:
        return self._motion(self.configurations(rows))[1]

    def _points(self, x: Any) -> Floats:
        try:
            points = np.asarray(x)
            points = points.astype(float) if points.dtype.kind in "iuf" else np.array(np.nan)
        except ValueError:
            points = np.array(np.nan)
        if not np.isfinite(points).all():
            raise InputError("x is not an array of finite numbers. Give one point, or many.")
        if self.n_words > 1 and points.shape[-1:] != (self.n_words,):
            raise InputError(
                f"x has shape {points.shape}, but a point has {self.n_words} coordinates. "
                "Put them along the last axis."
            )
        return points

    def force(self, x: Any) -> Any:
        """Give the drift of the driven process, in Itô's sense, with the shape of ``x``.

        That is one point or an array of them, with several coordinates along its last axis. If the
        model is exact, but its h is extrapolated at some of the points, a warning says so.
        """
        points, covers = self._points(x), self.drive.covers
        states = np.array(points.reshape(-1, self.n_words), order="C")
        drift = self._motion(states)[0]
        if covers and len(beyond := states[~covers(states.view(np.uint64))]):
            checks.warn(
                f"The force is not exact at {len(beyond):,} of the {len(states):,} points, such as "
                f"x={beyond[0].squeeze()}: the driven process so seldom comes there that "
                f"method={self.method!r} has not resolved h.",
                SsepldWarning,
            )
        return drift.reshape(points.shape)[()]

    @property
    def step_order(self) -> float:
        return self.original.step_order

    def in_steps(self, refinement: int, coarse: bool) -> DrivenDiffusion:
        """A caller that measures the step's error needs no steps to spare."""

        def divided() -> DrivenDiffusion:
            other = copy.copy(self)
            other._division = refinement, coarse
            return other

        return recall(self, (refinement, coarse), divided)

    def check_duration(self, s: float, t_obs: float) -> None:
        self.original.check_duration(self.s + s, t_obs)
