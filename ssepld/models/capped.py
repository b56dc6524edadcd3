"""The capability of noticing that a count presses against the cap that was put on it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable

from ssepld import checks
from ssepld.errors import SsepldWarning
from ssepld.models.base import Floats, Model, Rows

#: A wall that shifts a mean count by less than this does not matter.
_NEGLIGIBLE_PRESSURE = 0.01


class Capped(Model):
    """A model whose sites have a top value, which may stand for an unbounded count."""

    @abstractmethod
    def pressure(self, rows: Rows, weights: Floats) -> float:
        """Give the rough shift of a mean count by its cap, over weighted states."""


def pressure_on(model: Model, rows: Rows, weights: Floats) -> float:
    """Give `Capped.pressure`, or 0 for a model that has no cap."""
    return model.pressure(rows, weights) if isinstance(model, Capped) else 0.0


def warn_of_pressure(pressures: Iterable[tuple[float, float]]) -> None:
    """Warn once if, at any of these biases, the `Capped.pressure` beside it is not negligible."""
    s, pressure = max(pressures, key=lambda pair: pair[1], default=(0.0, 0.0))
    if pressure > _NEGLIGIBLE_PRESSURE:
        checks.warn(
            f"At s={s:g} the biased process presses against the top value of a site. If that value "
            "is only a cap, it distorts the answer, which without it may even be infinite: raise "
            "n_values, and the cap in the rules, until the answer stops changing.",
            SsepldWarning,
        )
