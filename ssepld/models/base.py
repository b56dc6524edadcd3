"""The core that every process offers, which is all that cloning needs.

A model is a Markov process with one additive observable *A*. Biasing its trajectories by exp(−sA)
gives the ensemble that cloning samples. The core is enough for `run`, genealogy, checkpoints, ranks
and `estimate`. Whatever else a model can do is a capability, a subclass that general code asks for
with `require`.

Everywhere outside its model, a state is an opaque row of 64-bit words. Rows may be longer than
``n_words``, because a population keeps each clone's tallies behind its state. A model reads and
writes the leading words only.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ssepld import checks
from ssepld.errors import InputError, SsepldError
from ssepld.models.description import Description

Rows = NDArray[np.uint64]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
T = TypeVar("T")

_MEMORY, _REMEMBERED = "_remembered", 512


class Runaway(InputError):
    """The process leaves all bounds, so there is no finite answer to give.

    It ends a run. `estimate` reports it for that bias, with ``psi``: infinity if that is the
    reason, and otherwise NaN.
    """

    def __init__(self, cause: str, remedy: str = "", psi: float = math.nan) -> None:
        super().__init__(cause, remedy, psi)
        self.cause, self.remedy, self.psi = cause, remedy, psi

    def __str__(self) -> str:
        return " ".join(f"{part}." for part in (self.cause, self.remedy) if part)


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
class Observable:
    """A function of the state, evaluated on many rows at once."""

    long_name: str
    #: Gives one value per row, or one per row and site.
    measure: Callable[[Rows], NDArray[Any]]


class Model(ABC):
    """An immutable Markov process with one additive observable."""

    #: Words of 64 bits in one state.
    n_words: int

    @property
    @abstractmethod
    def description(self) -> Description:
        """What datasets and checkpoints say of it."""

    @abstractmethod
    def start(self, rows: Rows, slots: Ints, key: int) -> None:
        """Write into row ``i`` an initial state drawn from the stream ``(key, slots[i])``."""

    @property
    @abstractmethod
    def dynamics_names(self) -> tuple[str, ...]:
        """Its dynamics without a guide, the default first."""

    @abstractmethod
    def dynamics(self, name: str, s: float) -> Dynamics:
        """Give the dynamics ``name`` at bias ``s``, or raise InputError if ``s`` is too large."""

    @abstractmethod
    def default_dt(self, s: float) -> float:
        """Give an interval over which unguided log-weights spread by no more than about 1."""

    @abstractmethod
    def configurations(self, rows: Rows) -> NDArray[Any]:
        """Unpack rows into what users' functions and pictures see, in the state's own type."""

    @abstractmethod
    def observable(self, name: str) -> Observable:
        """Look up an observable of the state, or raise InputError with the names that exist."""

    @property
    def name(self) -> str:
        """What datasets call it."""
        return self.description.name

    @property
    def parameters(self) -> Mapping[str, int | float | str]:
        """The scalars that label its datasets."""
        return dict(self.description.parameters)

    def __getstate__(self) -> Any:
        return {key: value for key, value in vars(self).items() if key != _MEMORY}


class Steering(ABC):
    """A way to move clones towards large h, with weights that make up for it exactly."""

    #: The steering fades in and out over this time. At 0 it has its full strength throughout.
    relaxation_time: float = 0.0
    #: Rough seconds of one clone in one interval, apart from its dynamics.
    setup_seconds: float = 5e-8

    @abstractmethod
    def dynamics(self, model: Model, s: float, strength: float = 1.0) -> Dynamics:
        """Give the model's dynamics, steered by h to the power ``strength``.

        Like any dynamics they weigh a trajectory so that its mean is that of the plain process.
        So their ln Υ has the change of ln h taken off, and guided selection puts it back.
        """

    def start(self, model: Model, rows: Rows, slots: Ints, key: int) -> Floats | float:
        """Draw initial states. Gives ln(chance of each here / its chance in `Model.start`)."""
        model.start(rows, slots, key)
        return 0.0

    def packed(self) -> dict[str, Any]:
        """Give the plain values that a checkpoint must keep, if the guide's label is not enough."""
        return {}


@dataclass(frozen=True)
class Guide:
    """A positive function h of the state, which speeds convergence and changes no answer."""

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
    #: How it moves the clones under steered dynamics, if it can. Otherwise it only selects.
    steering: Steering | None = None


def require(
    model: Model, capability: Any, cannot: str, instead: str, error: type[SsepldError] = InputError
) -> Any:
    """Return a model that has a capability, or say what it ``cannot`` do and what to use."""
    if not isinstance(model, capability):
        raise error(f"{model.name} cannot {cannot}. {instead}.")
    return model


def row_keys(rows: NDArray[Any]) -> NDArray[Any]:
    """Give each row as one value, which can be sorted, searched for and hashed."""
    if rows.shape[1] == 1:
        return rows[:, 0]
    return np.ascontiguousarray(rows).view(f"S{rows.itemsize * rows.shape[1]}")[:, 0]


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
    if (scaling := model.description.scalings.get("lam")) is None:
        raise InputError(f"lam is the SSEP's scaled bias, which {model.name} lacks. Give s.")
    values = checks.each("lam", lam, checks.real)
    return "lam", values, [value / scaling.factor for value in values]
