"""The capability of moving in steps of time that only approximate a continuous process.

The step then leaves an error of its own. `estimate` measures it by running the same problems again
in steps that are `COARSENING` times longer, and shortens the step until that error is small.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

from ssepld.models.base import Dynamics, Model

#: With a smaller ratio the comparison would be noisier, and with a larger one unstable.
COARSENING = 4


class SteppedDynamics(Dynamics):
    @abstractmethod
    def step_in(self, duration: float) -> float:
        """Give the length of the equal steps into which it cuts an interval."""


class Discretised(Model):
    """A model whose dynamics are `SteppedDynamics`."""

    @property
    def step_order(self) -> float:
        """A power of the step with which its error is sure to fall."""
        return 1.0

    @abstractmethod
    def in_steps(self, refinement: int, coarse: bool) -> Model:
        """Give the same process with ``refinement`` times as many steps.

        Its ``coarse`` twin joins each `COARSENING` of them into one, and meets the same noise.
        """

    @abstractmethod
    def check_duration(self, s: float, t_obs: float) -> None:
        """Raise `Runaway` if Z is infinite by then, and warn if ψ is infinite only later."""


def recorded_step(
    model: Model, schedule: Callable[[], Callable[[int], Dynamics]], duration: float
) -> dict[str, float]:
    """Give a run's step as datasets and checkpoints record it, or nothing if it has none."""
    dynamics = schedule()(0) if isinstance(model, Discretised) else None
    return {"step": dynamics.step_in(duration)} if isinstance(dynamics, SteppedDynamics) else {}
