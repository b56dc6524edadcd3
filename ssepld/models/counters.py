"""The capability of counting several additive observables at once.

A joint bias Σ sᵢ·Aᵢ is one bias on a weighted sum, which is then the *A* of a copy of the model.
Cloning knows nothing more of it, except that each clone also carries the total of every *counter*
Aᵢ. The bias on the sum is the largest of the sᵢ, so that no weight is above 1 in size, and a lone
counter keeps its own units.
"""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from ssepld.errors import InputError
from ssepld.models.base import Dynamics, Floats, Ints, Model, Rows, recall

#: The name of any model's own *A*, and the two counters that need no definition.
OWN, ACTIVITY, ENTROPY = "A", "activity", "entropy"
#: The parameter that tells the copies of a model apart. No user's parameter has a space.
JOINT_BIAS = "joint bias"


class WithCounters(Model):
    """A model that can tally counters beside its *A*."""

    #: The user's counters, each in the model's own form. They take the place of any other.
    _given: Mapping[str, Any] = MappingProxyType({})
    #: What the field calls its own *A*, and any further counters that its class defines.
    _natural_name = OWN
    _further: tuple[str, ...] = ()
    #: Counters that are known to be a multiple of another: that one's name, and the factor.
    _multiples: Mapping[str, tuple[str, float]] = MappingProxyType({})
    #: For a copy: the model that it was made from, and the weight of each counter in its *A*.
    _origin: Self | None = None
    _weights: Floats

    @abstractmethod
    def one_way_jump(self) -> str:
        """Say which jump has no reverse, or give '' if none is known."""

    @abstractmethod
    def how_to_count(self, name: str) -> str:
        """Say how a user adds a counter of this name."""

    @abstractmethod
    def _reweigh(self) -> None:
        """Make the *A* of this fresh copy the weighted sum."""

    @property
    def origin(self) -> Self:
        """The model as the user made it."""
        return self._origin or self

    @property
    def has_users_counters(self) -> bool:
        return bool(self._given)

    @property
    def counter_names(self) -> tuple[str, ...]:
        """Every counter that it has, its own *A* first."""
        return recall(self.origin, "counter names", self.origin._name_counters)

    def _name_counters(self) -> tuple[str, ...]:
        own = OWN if self._natural_name in self._given else self._natural_name
        entropy = [ENTROPY] * (ENTROPY in self._given or not self.one_way_jump())
        return tuple(dict.fromkeys([own, *self._further, ACTIVITY, *entropy, *self._given]))

    @property
    def tallied(self) -> tuple[str, ...]:
        """The counters that its clones carry. If there are any, its dynamics are `Tallying`."""
        return self.counter_names if self._origin else ()

    @property
    def makeup(self) -> Floats:
        """Row i gives counter i in terms of the others. A multiple's own column is empty."""
        names = self.counter_names
        rows = np.eye(len(names))
        for name, (other, factor) in self._multiples.items():
            if name in names and self._given.keys().isdisjoint((name, other)):
                rows[names.index(name)] = factor * (np.array(names) == other)
        return rows

    def biased(self, biases: Floats) -> tuple[Self, float]:
        """Give a copy that tallies, and the s on its *A* that puts these biases on the counters."""
        origin, folded = self.origin, biases @ self.makeup
        s = float(folded[np.abs(folded).argmax()]) + 0.0
        weights = folded / s if s else np.eye(len(folded))[0]
        named = zip(self.counter_names, biases.tolist(), strict=True)
        mark = {JOINT_BIAS: ", ".join(f"{name}={x!r}" for name, x in named if x)}
        description = dataclasses.replace(
            origin.description, parameters={**origin.parameters, **mark}
        )
        copy = object.__new__(type(origin))
        vars(copy).update(
            Model.__getstate__(origin), description=description, _origin=origin, _weights=weights
        )
        copy._reweigh()
        return copy, s

    def without_ends(self, s: float) -> Self:
        """Leave out of *A* any part that depends only on the first and the last state.

        That changes no long-time answer, unless it makes ψ infinite at ``s``, which raises Runaway.
        """
        return self


class Tallying(Dynamics):
    """Dynamics that can tell how each counter changed."""

    @abstractmethod
    def advance_tallying(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
        counts: Floats,
    ) -> None:
        """Do just what ``advance`` does, and fill in ``counts`` by row and counter."""


def tallied_by(model: Model) -> tuple[str, ...]:
    """Give the counters that a model's clones carry, which for most are none."""
    return model.tallied if isinstance(model, WithCounters) else ()


def no_entropy(jump: str) -> InputError:
    """Give the error for a bias on an entropy that is infinite."""
    return InputError(
        f"s has 'entropy', which needs each jump to have one reverse, but {jump}. Add the reverse, "
        "or bias another counter."
    )
