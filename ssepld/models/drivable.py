"""The capabilities that make a process of its own out of steered dynamics.

Under cloning, steering may cut corners, since the weights make up for whatever it does. A driven
process has no weights. So it must move at just the rates that it reports.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.base import Dynamics, Floats, Ints, Rows, Steering
from ssepld.models.jumping import Exits
from ssepld.models.steerable import Features


def read_configuration(configuration: Any, size: int, greatest: int) -> Ints:
    """Give so many whole numbers, none of them negative or above the ``greatest``."""
    values = list(configuration) if checks.is_sequence(configuration) else []
    if len(values) != size:
        raise InputError(
            f"configuration is not a list of {size} values. Give one for each site or species."
        )
    values = [int(value) if isinstance(value, bool | np.bool_) else value for value in values]
    numbers = [checks.integer(f"configuration[{i}]", v, 0, greatest) for i, v in enumerate(values)]
    return np.array(numbers, np.int64)


@runtime_checkable
class Packing(Protocol):
    """A model that can read a configuration as a user writes it."""

    def row_of(self, configuration: Any) -> Rows:
        """Give the row that holds it, or raise InputError if it is no state of this model."""


class Confining(Steering):
    """Steering by an h that is known in a list of states, and is 0 in all others."""

    @abstractmethod
    def lumped(self, rows: Rows) -> Rows:
        """Give the states that stand for these in the list. See `Counting.lumped_exits`."""

    @abstractmethod
    def log_h(self, rows: Rows) -> Floats: ...


@runtime_checkable
class Confinable(Protocol):
    """A model with endless states, which can be steered among some of them."""

    def steering_among(self, states: Rows, log_h: Floats, jump_rate: float) -> Confining:
        """``jump_rate`` only sets the cost of the dynamics."""


class Freezing(Features):
    """Features whose usual steering looks at the guide only once in each interval."""

    @abstractmethod
    def unfrozen(self, theta: Floats, jump_rate: float) -> Steering:
        """Give a slower steering, which looks at it for every jump."""


class Limiting(Steering):
    """Steering that bounds the factor on each rate."""

    @abstractmethod
    def limited(self, exits: Exits, gains: Floats, s: float) -> Floats:
        """Give what it makes of these changes of ln h, one for each jump."""


class Drifting(Dynamics):
    """The steered dynamics of a diffusion."""

    @abstractmethod
    def motion(self, states: Floats) -> tuple[Floats, Floats]:
        """Give the steered drift and the local growth rate E, in a row for each state."""
