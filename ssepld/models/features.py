"""What a model offers to the fit of a guide: features, and states from which to start.

A guide is ln h(C) = Σ θ_i·f_i(C). A model says what the features f are, and how to move at rates
that they steer. `ssepld.guides` chooses θ.

A *steered* jump from C to C′, of rate w and increment a, is made at the rate

    q = w·e^(−sa)·h(C′)/h(C).

The weight of a trajectory, apart from h at its two ends, is then exp ∫E dt, with the *local growth
rate* E(C) = Σq − Σw − s·g. For the ideal h, E is the constant ψ and no clone is ever deleted.
This is exact for any positive h (Nemoto, Bouchet, Jack and Lecomte, arXiv:1601.06648).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ssepld.errors import FileError

if TYPE_CHECKING:
    from ssepld.models.base import Dynamics, Floats, Ints, Model, Rows


class Survey(NamedTuple):
    """What one guide makes of some states. Matrices are by state and feature, dense or CSR."""

    values: Any
    #: The mean rate of change of each feature, Σ q·Δf.
    drift: Any
    #: For each feature, Σ q·Δf², summed over the states with their weights.
    mobility: Floats
    #: For each state E, Σq, and the rate Σ q·(Δ ln h)² at which ln h gains variance.
    growth: Floats
    pace: Floats
    noise: Floats


class Features(ABC):
    """A family of guides. One jump should change a feature by no more than about 1."""

    #: Number of features.
    size: int
    #: Whether each state has a feature of its own, so that the family holds the ideal guide.
    complete: bool = False
    #: Rough seconds of one steered clone in one interval: its cost apart from the jumps, and the
    #: work on jumps that makes an interval worth that cost.
    setup_seconds: float = 5e-8
    busy_seconds: float = 5e-7

    @abstractmethod
    def log_h(self, theta: Floats) -> Callable[[Rows], Floats]:
        """Give the function ln h, in a form that can be pickled."""

    @abstractmethod
    def steered(self, theta: Floats, s: float, pace: float) -> Dynamics:
        """Give the steered dynamics. ``pace``, their jumps per unit time, only sets their cost.

        Like any dynamics they weigh a trajectory so that its mean is that of the plain process.
        So their ln Υ has the change of ln h taken off, and guided selection puts it back.
        """

    @abstractmethod
    def survey(self, theta: Floats, s: float, rows: Rows, weights: Floats) -> Survey:
        """Look at every jump out of these states."""

    def kin(self) -> tuple[Ints, Ints] | None:
        """Give pairs of similar features. One that no pilot has met follows its nearest kin."""
        return None

    def trends(self) -> Any:
        """Give a sparse matrix whose columns are slopes of θ that go on where no pilot has been."""
        return None


class TailoredFeatures(Features):
    """Features from a model's own theory, which knows its one phase and holds its slow modes."""

    @abstractmethod
    def free(self, s: float) -> Floats:
        """Give 1 for each coefficient that a fit may change, and 0 for the others."""

    @abstractmethod
    def first_guess(self, s: float) -> tuple[Floats, Rows, float]:
        """Give θ, states in the right phase, and a rough relaxation time."""

    @abstractmethod
    def longest_interval(self, s: float) -> float:
        """Give the relaxation times that an interval may last before rare weights grow huge."""

    @abstractmethod
    def rehearsal(self, s: float) -> tuple[Model, float] | None:
        """Give a smaller model and a bias whose guide is a better first guess, if there is one."""

    @abstractmethod
    def enlarge(self, small: Steering, states: Rows) -> tuple[Floats, Rows, float]:
        """Turn the guide and the typical states of the rehearsal into a first guess."""


@dataclass(frozen=True, eq=False)
class Steering:
    """The frozen guide that steers a run's rates."""

    features: Features
    #: The number by which `Model.features` knows them.
    variant: int
    theta: Floats
    #: Steered jumps per unit time.
    pace: float
    #: The steering fades in and out over this time, as a guide does.
    relaxation_time: float

    def dynamics(self, s: float, strength: float = 1.0) -> Dynamics:
        return self.features.steered(strength * self.theta, s, self.pace)

    def packed(self) -> dict[str, Any]:
        """Give the plain values from which `unpacked` makes it again."""
        values = {name: getattr(self, name) for name in ("variant", "pace", "relaxation_time")}
        return values | {"theta": self.theta.tolist()}

    @classmethod
    def unpacked(cls, model: Model, kept: Mapping[str, Any]) -> Steering:
        variant, theta = int(kept["variant"]), np.array(kept["theta"], float)
        features = model.features(variant)
        if features is None or theta.shape != (features.size,):  # kernels check no bounds
            raise FileError(
                "The checkpoint's guide does not fit this model. The file is untouched: choose "
                "another path to start anew."
            )
        return cls(features, variant, theta, float(kept["pace"]), float(kept["relaxation_time"]))


class Landmarks(NamedTuple):
    """Extreme states that the process can reach, the most extreme first."""

    #: The best to sit still in: the least escape rate plus s·g.
    slow: Rows
    #: Those in which unguided weights grow fastest.
    favoured: Rows
    #: Those with the greatest escape rate.
    fast: Rows
    #: States from all over, however rarely the process visits them.
    scattered: Rows


class Exits(NamedTuple):
    """Every jump out of some states."""

    source: Ints
    reached: Rows
    rate: Floats
    increment: Floats
    #: For each of the states, the rate at which the observable grows in it.
    state_rate: Floats
