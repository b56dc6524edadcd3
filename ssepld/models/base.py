"""The interface between a Markov jump process and the code that clones or solves it.

A model has states, jumps between them, and one additive observable *A*: each jump adds an
increment to *A*, and so may the time spent in a state. Biasing trajectories by exp(−sA) gives the
ensemble that cloning samples.

Everywhere outside its model, a state is an opaque row of 64-bit words. Rows may be longer than
``n_words``, because a population keeps each clone's tallies behind its state. A model reads and
writes the leading words only.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ssepld import checks
from ssepld.errors import InputError, SsepldWarning
from ssepld.models.features import Exits, Features, Landmarks
from ssepld.models.identity import Identity
from ssepld.models.scalings import Scaling

Rows = NDArray[np.uint64]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
T = TypeVar("T")

_MEMORY, _REMEMBERED = "_remembered", 512
_NEGLIGIBLE_PRESSURE = 1e-3


class Dynamics(ABC):
    """A way to evolve clones at one bias, with the weights that make it exact."""

    #: Rough cost of one clone for one unit of time, in seconds. It sizes chunks of work and never
    #: affects a result.
    cost: float

    @abstractmethod
    def advance(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
    ) -> None:
        """Evolve ``rows`` in place, and fill in each one's ln Υ and its increment of *A*.

        Row ``i`` draws only from the stream ``(key, slots[i])``, so that it can be replayed alone.
        All arrays are C-contiguous. Threads call this at once on different rows: release the GIL.
        """

    def partway(
        self, row: Rows, slot: int, key: int, duration: float, times: Floats
    ) -> tuple[Rows, Floats]:
        """Replay one clone's interval; give its state and increment at each of the sorted times.

        This default suits event-driven dynamics, where a shorter run is a prefix of a longer one.
        """
        rows = np.tile(row, (len(times), 1))
        increments, unused = np.zeros(len(times)), np.zeros(1)
        for i, time in enumerate(times):
            self.advance(rows[i : i + 1], np.array([slot]), key, time, unused, increments[i:])
        return rows, increments


@dataclass(frozen=True)
class Guide:
    """A positive function h of the state, which steers selection without changing the answer."""

    #: What the dataset calls this guide. A checkpoint is refused if it differs.
    label: str
    #: Gives ln h for each row. Threads call it at once.
    log_h: Callable[[Rows], Floats]
    #: Relaxation time of the biased process, if known. The guide fades in and out over it.
    relaxation_time: float = 0.0
    #: An interval that keeps the guided weights even, if known.
    dt: float | None = None
    #: States drawn roughly from p_ave, if known. Long-time estimates start from them.
    typical_states: Rows | None = None


@dataclass(frozen=True)
class JumpTable:
    """Every state and jump of a small model, for diagonalisation. Jumps may share their ends."""

    states: Rows
    #: Probability of each state at time 0.
    initial: Floats
    #: Rate at which *A* grows while the process sits in each state.
    state_rate: Floats
    source: Ints
    target: Ints
    rate: Floats
    increment: Floats


@dataclass(frozen=True)
class Observable:
    """A function of the state, evaluated on many rows at once."""

    long_name: str
    #: Gives one value per row, or one per row and site.
    measure: Callable[[Rows], NDArray[Any]]


class Model(ABC):
    """An immutable Markov jump process with one additive observable."""

    #: Words of 64 bits in one state.
    n_words: int
    #: What ``observe=`` calls the increment of *A* over one interval.
    increment_name: str = "increment"
    #: Slow observables that every run records, for its diagnosis.
    slow_observables: tuple[str, ...] = ()

    def __getstate__(self) -> Any:
        return {key: value for key, value in vars(self).items() if key != _MEMORY}

    @property
    def name(self) -> str:
        """What datasets call this model."""
        return type(self).__name__

    @property
    @abstractmethod
    def parameters(self) -> Mapping[str, int | float | str]:
        """Scalars that describe the model. They become coordinates, and key the random streams."""

    @property
    def definition(self) -> str:
        """Whatever else defines the model, as text. Datasets record it; checkpoints compare it."""
        return ""

    @property
    def functions(self) -> Mapping[str, Identity]:
        """The user's functions that define it, by their roles."""
        return {}

    @property
    def dynamics_names(self) -> tuple[str, ...]:
        """Its dynamics without a guide, the default first. Every model also has ``"steered"``."""
        return ("bkl",)

    @property
    def scalings(self) -> Mapping[str, Scaling]:
        """The model's own multiples of ``s``, ``psi``, ``mean_rate`` and ``variance_rate``."""
        return {}

    @abstractmethod
    def start(self, rows: Rows, slots: Ints, key: int) -> None:
        """Write into row ``i`` an initial state drawn from the stream ``(key, slots[i])``."""

    @abstractmethod
    def dynamics(self, name: str, s: float) -> Dynamics:
        """Give the dynamics ``name`` at bias ``s``, or raise InputError if ``s`` is too large."""

    @abstractmethod
    def default_dt(self, s: float) -> float:
        """Give an interval over which unguided log-weights spread by no more than about 1."""

    @abstractmethod
    def configurations(self, rows: Rows) -> NDArray[Any]:
        """Unpack rows into the integers that users' functions and kymographs see, one per site."""

    @abstractmethod
    def observable(self, name: str) -> Observable:
        """Look up an observable of the state, or raise InputError with the names that exist.

        Every model has ``"escape_rate"`` and ``"occupancy"``.
        """

    @abstractmethod
    def jump_table(self) -> JumpTable:
        """List all states and jumps, or raise SolverError at once if there are too many."""

    @abstractmethod
    def features(self, variant: int) -> Features | None:
        """Give the features of its automatic guide, or None if every state is as good as another.

        Variants 0 and 1 should differ, so that each can check the other. A checkpoint stores a
        variant's coefficients, so other features need a new number.
        """

    @abstractmethod
    def slow_states(self, s: float) -> Rows:
        """Give a few of the best states to sit still in, the best first, for little work."""

    @abstractmethod
    def log_initial(self, row: Rows) -> float:
        """Give the logarithm of the probability of starting in one state."""

    def state_rate(self, row: Rows) -> float:
        """Give the rate at which *A* grows while the process sits in one state."""
        return 0.0

    def landmarks(self, s: float, key: int) -> Landmarks:
        """Search for extreme states. A model with tailored features need not."""
        raise NotImplementedError

    def wander(self, rows: Rows, steps: Ints, key: int) -> Rows:
        """Give the states after so many jumps each, chosen without regard to their rates."""
        raise NotImplementedError

    def exits(self, rows: Rows) -> Exits | None:
        """List every jump out of a few states, if the model can."""
        return None

    def pressure(self, rows: Rows, weights: Floats, s: float) -> float:
        """Give the share of all moves that a site's top value blocks, over weighted states."""
        return 0.0


def warn_of_pressure(pressures: Iterable[tuple[float, float]]) -> None:
    """Warn once if, at any of these biases, the `Model.pressure` beside it is not negligible."""
    s, share = max(pressures, key=lambda pair: pair[1], default=(0.0, 0.0))
    if share > _NEGLIGIBLE_PRESSURE:
        checks.warn(
            f"At s={s:g} the biased process presses against the top value of a site, which blocks "
            f"{share:.1%} of its moves. If that value is only a cap, it distorts the answer: raise "
            "n_values, and the cap in the rules, until the answer stops changing.",
            SsepldWarning,
        )


def recall(model: Model, key: Any, compute: Callable[[], T]) -> T:
    """Compute something small once for a model, which keeps the latest such answers."""
    answers = vars(model).setdefault(_MEMORY, {})
    answer = answers.get(key, _MEMORY)
    if answer is _MEMORY:
        answer = answers[key] = compute()
    for oldest in list(answers)[:-_REMEMBERED]:
        answers.pop(oldest, None)
    return answer


def round_interval(dt: float) -> float:
    """Round a time down to 1, 2 or 5 times a power of ten."""
    exponent = math.floor(math.log10(dt) + 1e-9)
    digit = max(d for d in (1, 2, 5) if d == 1 or d * 10.0**exponent <= dt * (1 + 1e-9))
    return float(f"{digit}e{exponent}")


def require_model(model: Any) -> Model:
    """Return ``model`` if it is one."""
    if not isinstance(model, Model):
        raise InputError(f"model={model!r} is not a model. Pass one, such as ssepld.SSEP(L=50).")
    return model


def read_bias(model: Model, lam: Any, s: Any) -> tuple[str, list[float], list[float]]:
    """Check a ``lam`` or ``s`` argument; give its name, its values, and those values as ``s``."""
    if (lam is None) == (s is None):
        cause = "Neither lam nor s is given" if lam is None else "Both lam and s are given"
        raise InputError(f"{cause}. Give the bias as exactly one of them (lam = s·L²).")
    if lam is None:
        values = checks.each("s", s, checks.real)
        return "s", values, values
    if "lam" not in model.scalings:
        raise InputError(f"lam is the SSEP's scaled bias, which {model.name} lacks. Give s.")
    values = checks.each("lam", lam, checks.real)
    return "lam", values, [value / model.scalings["lam"].factor for value in values]
