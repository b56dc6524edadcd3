"""The capability of knowing that a process never forgets its start."""

from __future__ import annotations

from abc import abstractmethod

from ssepld.errors import InputError
from ssepld.models.base import Model


class Reducible(Model):
    """A model that may have absorbing or transient states on purpose."""

    @abstractmethod
    def no_return(self) -> str:
        """Name two states that it visits and between which it cannot go back, or give ''."""


def no_return(model: Model) -> str:
    """Give `Reducible.no_return`, or '' for a model that cannot say."""
    return model.no_return() if isinstance(model, Reducible) else ""


def require_long_time_limit(model: Model) -> None:
    """Refuse a model that is known to have no single long-time limit."""
    if cause := no_return(model):
        raise InputError(
            f"model has absorbing or transient states: {cause}. So it has no single long-time "
            "limit. Use ssepld.run or ssepld.exact with a t_obs, or choose initial among states "
            "that all reach each other."
        )
