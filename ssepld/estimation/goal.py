"""What a search is asked for: how precise the mean rate must be, and what else to measure."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ssepld.models.base import Floats, Observable, Rows

#: The longest waves of a profile, in which its slow modes and its phases are looked for.
_WAVES = 8


@dataclass(frozen=True)
class Goal:
    rtol: float
    atol: float = 0.0
    observables: Mapping[str, Observable] = field(default_factory=dict)
    #: If A is a weighted sum of counters: their weights.
    weights: Mapping[str, float] = field(default_factory=dict)
    #: Whether a first batch of runs is enough, whatever its checks say.
    is_rough: bool = False

    def room(self, rate: float) -> float:
        """Give the most that two errors of such a mean rate may be."""
        return max(self.rtol * abs(rate), self.atol)

    def order_parameters(self, rows: Rows) -> Floats:
        """Give a few numbers for each state, which change whenever an observable does."""
        columns = [np.empty((len(rows), 0))]
        for observable in self.observables.values():
            values = observable.measure(rows).reshape(len(rows), -1).astype(float)
            if (size := values.shape[1]) > _WAVES:
                waves = np.cos(np.outer(np.arange(size) + 0.5, np.arange(_WAVES)) * np.pi / size)
                values = np.einsum("ij,jk->ik", values, waves)
            columns.append(values)
        return np.concatenate(columns, axis=1)
