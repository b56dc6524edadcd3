"""The capability of being steered: the features of a guide, and where their fit starts.

A guide is ln h(C) = Σ θ_i·f_i(C). A model says what the features f are, and how to move at rates
that they steer. `ssepld.guides` chooses θ.

A *steered* jump from C to C′, of rate w and increment a, is made at the rate

    q = w·e^(−sa)·h(C′)/h(C).

The weight of a trajectory, apart from h at its two ends, is then exp ∫E dt, with the *local growth
rate* E(C) = Σq − Σw − s·g. For the ideal h, E is the constant ψ and no clone is ever deleted.
This is exact for any positive h (Nemoto, Bouchet, Jack and Lecomte, arXiv:1601.06648).
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ssepld.errors import FileError
from ssepld.models.base import Dynamics, Floats, Guide, Ints, Model, Rows, Steering


class Survey(NamedTuple):
    """What one guide makes of some states. Matrices are by state and feature, dense or CSR."""

    values: Any
    #: The mean rate of change of each feature, Σ q·Δf.
    drift: Any
    #: For each feature, Σ q·Δf², summed over the states with their weights.
    mobility: Floats
    #: For each state: E, the steered escape rate Σq, and the rate Σ q·(Δ ln h)² at which ln h
    #: gains variance.
    growth: Floats
    escape: Floats
    noise: Floats
    #: For each state, a quantity that slow modes show in. By default it is the escape rate.
    probe: Floats | None = None


class Start(NamedTuple):
    """A first guide, and the states in which its pilots begin."""

    #: Names the start in messages.
    origin: str
    theta: Floats
    states: Rows
    #: A rough relaxation time, or 0 if none is known.
    relaxation_time: float = 0.0
    #: The factor by which one round may change that time.
    relaxation_step: float = math.inf
    #: The share of Newton's step that is taken. A whole one overshoots on a noisy sample.
    damping: float = 0.7
    #: Features that were laid out for this start alone, if any were.
    features: Features | None = None


#: Fits another model at another bias. Gives its best steering, and states that are typical of it.
FitOther = Callable[[Model, float], tuple["FittedSteering", Rows]]


@dataclass(frozen=True)
class FeatureSettings:
    """What the fit and the search must do differently for a family of guides.

    The defaults suit features that were chosen with no knowledge of the physics, and so may miss a
    slow mode or forbid a move that matters.
    """

    #: Pilots in a round, however dear they are: enough to meet most features.
    fewest_pilots: int = 64
    #: The share of the usual pilots that it takes. Smooth features need all, to see their tails.
    pilots_share: float = 1.0
    #: Perturbed states in a survey, at least this share of the pilots. They teach the guide the
    #: states just out of sight.
    perturbed_share: float = 0.25
    #: A pilots' interval may grow with τ up to this multiple of the one that is worth its set-up.
    #: Beyond that, a τ that one clone has inflated would make a round endless.
    longest_pilot_interval: float = 4.0
    #: Bounds on the interval of a long run, in relaxation times.
    shortest_interval: float = 0.0
    longest_interval: float = math.inf
    #: Whether the slowest mode may lie outside the features, so that trial runs must measure τ.
    measure_relaxation: bool = True
    #: A fitted guide is too sure of itself beyond the states that its pilots saw. It then forbids
    #: excursions that matter, and two such guides can agree on a wrong answer. So `estimate`
    #: weakens its first and its second guide by up to these shares of ln h.
    first_softening: float = 0.15
    second_softening: float = 0.3
    #: Rough seconds of `estimate`'s first stage are multiplied by this. A larger population shows
    #: more of what a guide has missed, so it is worth less where the guide misses little.
    population_thrift: float = 1.0
    #: Whether a cheap first stage may have fewer clones. If the state has no bounds it may not:
    #: they would miss far excursions that add to ψ.
    lean_start: bool = False
    #: A gentle guide acts by selection alone if that makes a clone this many times cheaper.
    selection_saving: float = math.inf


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
    def steered(self, theta: Floats, s: float, jump_rate: float) -> Dynamics:
        """Give the dynamics of `Steering.dynamics`. ``jump_rate`` only sets their cost."""

    @abstractmethod
    def survey(self, theta: Floats, s: float, rows: Rows, weights: Floats) -> Survey:
        """Look at every jump out of these states."""

    def glance(self, theta: Floats, s: float, rows: Rows, weights: Floats) -> Survey:
        """Survey, for a caller that needs nothing about the single features."""
        return self.survey(theta, s, rows, weights)

    @abstractmethod
    def starts(self, s: float, key: int, fit_other: FitOther) -> list[Start]:
        """Give a start for each phase that the process may be in."""

    def starts_near(self, origin: str, s: float, states: Rows) -> list[Start]:
        """Give starts in the phase of these states, if the usual ones might miss it."""
        return []

    def starts_beyond(self, s: float, key: int, visited: Rows) -> list[Start]:
        """Give further starts, once the earlier ones have ``visited`` these states."""
        return []

    def extreme_states(self, s: float, key: int) -> list[tuple[str, Rows]]:
        """Give named states that a run must be seen to forget."""
        return []

    def slow_states(self, s: float, key: int) -> list[Rows]:
        """Give the best states to sit still in that the search for starts has met."""
        return []

    def rare_states(self, s: float, key: int) -> list[Rows]:
        """Give all the states that the search for starts has met, the likeliest phases first."""
        return [rows for _, rows in self.extreme_states(s, key)]

    def perturb(self, rows: Rows, steps: Ints, key: int) -> Rows:
        """Give the states after so many jumps each, chosen without regard to their rates."""
        return rows

    def settings(self, s: float) -> FeatureSettings:
        return FeatureSettings()

    def held(self, s: float) -> list[int]:
        """Give the coefficients that a fit must leave as they start."""
        return []

    def similar(self) -> tuple[Ints, Ints] | None:
        """Give pairs of similar features. One that no pilot has met follows its neighbour."""
        return None

    def trends(self) -> Any:
        """Give a sparse matrix whose columns are slopes of θ that go on where no pilot has been."""
        return None

    def relaid(self, theta: Floats, s: float, states: Rows) -> tuple[Features, Floats] | None:
        """Give other features, and the same guide in them, if the pilots' states call for that."""
        return None

    def on(self, model: Model) -> Features:
        """Give these features for a copy of their model, such as one with another step."""
        return self

    def packed(self) -> dict[str, Any]:
        """Give the numbers and lists that fix these features, beyond their model and variant."""
        return {}

    def unpacked(self, kept: Mapping[str, Any]) -> Features | None:
        """Make features again from what `packed` gave, or give None if that cannot be done."""
        return self


class Steerable(Model):
    """A model that can have an automatic guide."""

    @abstractmethod
    def features(self, variant: int) -> Features | None:
        """Give the features of that guide, or None if every state is as good as another.

        Variants 0 and 1 should differ, so that each can check the other. A checkpoint stores a
        variant's coefficients, so other features need a new number.
        """


def features_of(model: Model, variant: int = 0) -> Features | None:
    """Give a model's features, or None if it has no automatic guide or needs none."""
    return model.features(variant) if isinstance(model, Steerable) else None


class CoexistingPhase(NamedTuple):
    """A phase that the fit has seen, apart from the one that its guide favours."""

    #: The observable that tells them apart, or '' for the mean over a configuration.
    observable: str
    #: Its means in the guide's phase and in this one.
    own: float
    other: float
    #: The least by which its ψ is lower.
    behind: float


@dataclass(frozen=True, eq=False)
class FittedSteering(Steering):
    """Steering by a weighted sum of a model's own features."""

    features: Features
    #: The number by which `Steerable.features` knows them.
    variant: int
    theta: Floats
    #: Steered jumps per unit time.
    jump_rate: float
    relaxation_time: float
    coexisting: tuple[CoexistingPhase, ...] = ()

    @property
    def setup_seconds(self) -> float:  # type: ignore[override]
        return self.features.setup_seconds

    def dynamics(self, model: Model, s: float, strength: float = 1.0) -> Dynamics:
        """Tables take time to make, so those of the latest call are kept."""
        case, made = vars(self).get("_latest", (None, None))
        if case != (id(model), s, strength):
            made = self.features.on(model).steered(strength * self.theta, s, self.jump_rate), model
            vars(self)["_latest"] = (id(model), s, strength), made
        return made[0]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_latest"}

    def guide(self, dt: float | None = None, typical_states: Rows | None = None) -> Guide:
        """Give the automatic guide that steers in this way."""
        log_h = self.features.log_h(self.theta)
        return Guide("auto", log_h, self.relaxation_time, dt, typical_states, self)

    def packed(self) -> dict[str, Any]:
        times = {"pace": self.jump_rate, "relaxation_time": self.relaxation_time}
        phases = {"coexisting": self.coexisting} if self.coexisting else {}
        own = {"variant": self.variant, **times, "theta": self.theta.tolist(), **phases}
        return own | self.features.packed()

    @classmethod
    def unpacked(cls, model: Model, kept: Mapping[str, Any]) -> FittedSteering:
        """Make it again from what `packed` gave."""
        variant, theta = int(kept["variant"]), np.array(kept["theta"], float)
        features = features_of(model, variant)
        features = features and features.unpacked(kept)
        if features is None or theta.shape != (features.size,):  # kernels check no bounds
            raise FileError(
                "The checkpoint's guide does not fit this model. The file is untouched: choose "
                "another path to start anew."
            )
        times = float(kept["pace"]), float(kept["relaxation_time"])
        phases = tuple(map(CoexistingPhase._make, kept.get("coexisting", ())))
        return cls(features, variant, theta, *times, phases)
