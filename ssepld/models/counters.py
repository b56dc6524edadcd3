"""The capability of counting several additive observables at once.

A joint bias Σ sᵢ·Aᵢ is one bias on a weighted sum, which is then the model's *A*. Cloning knows
nothing more of it, except that each clone also carries the total of every *counter* Aᵢ.
"""

from __future__ import annotations

from abc import abstractmethod

from ssepld.models.base import Dynamics, Floats, Ints, Model, Rows


class WithCounters(Model):
    """A model that can tally counters beside its *A*."""

    @property
    @abstractmethod
    def tallied(self) -> tuple[str, ...]:
        """The counters that its clones carry. If there are any, its dynamics are `Tallying`."""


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
