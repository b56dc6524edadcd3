"""The capability of noticing that a count presses against the cap that was put on it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable

from ssepld import checks
from ssepld.errors import SsepldWarning
from ssepld.models.base import Floats, Model, Rows

_NEGLIGIBLE_PRESSURE = 1e-3


class Capped(Model):
    """A model whose sites have a top value, which may stand for an unbounded count."""

    @abstractmethod
    def pressure(self, rows: Rows, weights: Floats, s: float) -> float:
        """Give the share of all moves that a site's top value blocks, over weighted states."""


def pressure_on(model: Model, rows: Rows, weights: Floats, s: float) -> float:
    """Give `Capped.pressure`, or 0 for a model that has no cap."""
    return model.pressure(rows, weights, s) if isinstance(model, Capped) else 0.0


def warn_of_pressure(pressures: Iterable[tuple[float, float]]) -> None:
    """Warn once if, at any of these biases, the `Capped.pressure` beside it is not negligible."""
    s, share = max(pressures, key=lambda pair: pair[1], default=(0.0, 0.0))
    if share > _NEGLIGIBLE_PRESSURE:
        checks.warn(
            f"At s={s:g} the biased process presses against the top value of a site, which blocks "
            f"{share:.1%} of its moves. If that value is only a cap, it distorts the answer: raise "
            "n_values, and the cap in the rules, until the answer stops changing.",
            SsepldWarning,
        )
