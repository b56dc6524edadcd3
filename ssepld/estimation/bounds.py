"""Lower bounds on ψ that need no solver. An estimate below one of them is wrong.

Trajectories that stay within some set of states are a part of all trajectories, so ψ is at least
their growth rate. For a single state that is −(escape rate) − s·g.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ssepld.errors import InputError
from ssepld.models.base import Model, Rows, recall

#: States around a slow one that the bound of a run may use. That takes a few milliseconds.
_PATCH = 64


class Floor(NamedTuple):
    """A bound on ψ, and minus the logarithm of the chance to start where it is attained."""

    psi: float
    entry: float

    def at(self, t_obs: float) -> float:
        """Give the bound on ln Z(t)/t at a finite time."""
        return self.psi - self.entry / t_obs


def sitting_still(model: Model, s: float, row: Rows) -> tuple[float, float]:
    """Give ψ and the mean rate of the trajectory that never leaves one state."""
    escape = float(model.observable("escape_rate").measure(row[None])[0])
    rate = model.state_rate(row)
    return 0.0 - escape - s * rate, rate


def _patch(model: Model, s: float, row: Rows) -> np.ndarray | None:
    """Give the tilted generator among the states nearest to one, which comes first."""
    numbers, frontier, done = {row.tobytes(): 0}, row[None], 0
    matrix = np.zeros((_PATCH, _PATCH))
    while len(frontier):
        if (exits := model.exits(frontier)) is None:
            return None
        own, found = done + np.arange(len(frontier)), []
        escape = np.bincount(exits.source, exits.rate, len(frontier))
        matrix[own, own] -= escape + s * exits.state_rate
        tilted = exits.rate * np.exp(np.minimum(-s * exits.increment, 100))
        for jump in np.argsort(-tilted, kind="stable")[: _PATCH**2]:
            key = exits.reached[jump].tobytes()
            if key not in numbers and len(numbers) < _PATCH:
                numbers[key] = len(numbers)
                found.append(jump)
            if key in numbers:
                matrix[own[exits.source[jump]], numbers[key]] += tilted[jump]
        frontier, done = exits.reached[found], done + len(frontier)
    return matrix[:done, :done]


def _floors(model: Model, s: float) -> list[Floor]:
    row = model.slow_states(s)[0]
    entry = -model.log_initial(row)
    if math.isinf(entry):  # it cannot be a start: allow what finding one state among all costs
        entry = math.log(2) * 64 * model.n_words
    floors = [Floor(sitting_still(model, s, row)[0], entry)]
    if (matrix := _patch(model, s, row)) is not None and np.isfinite(matrix).all():
        values, vectors = np.linalg.eig(matrix)
        h = np.abs(vectors[:, values.real.argmax()])
        h = np.where(h > 1e-9 * h.max(), h / h.max(), 0.0)
        if h[0]:  # Wh ≥ λh proves the bound λ, however inexact the eigenvector is
            floors.append(
                Floor(float(((matrix @ h)[h > 0] / h[h > 0]).min()), entry - math.log(h[0]))
            )
    return floors


def floor_of_run(model: Model, s: float, t_obs: float) -> float:
    """Give a cheap bound on what a run should find, from a slow state and the states around it."""
    try:
        floors = recall(model, ("floors", s), lambda: _floors(model, s))
    except InputError:  # rules may fail in states that no run comes near
        return -math.inf
    return max(floor.at(t_obs) for floor in floors)
