"""Lower bounds on ψ that need no solver. An estimate below one of them is wrong.

Trajectories that stay within some set of states are a part of all trajectories, so ψ is at least
their growth rate. For a single state that is −(escape rate) − s·g.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ssepld.errors import InputError
from ssepld.models.base import Floats, Model, Rows, recall
from ssepld.models.jumping import Exits, Jumping, search_outwards
from ssepld.models.jumps.tilt import tilted

#: States around a slow one that the bound of a run may use. That takes a few milliseconds.
_PATCH = 64


class Floor(NamedTuple):
    """A bound on ψ, and minus the logarithm of the chance to start where it is attained."""

    psi: float
    entry: float

    def at(self, t_obs: float) -> float:
        """Give the bound on ln Z(t)/t at a finite time."""
        return self.psi - self.entry / t_obs


def sitting_still(model: Jumping, s: float, rows: Rows) -> tuple[float, float]:
    """Give ψ and the mean rate of the best trajectory that never leaves one of these states."""
    exits = model.exits(rows, 0)
    psi = 0.0 - exits.escape - s * exits.state_rate
    return max(zip(psi.tolist(), exits.state_rate.tolist(), strict=True))


def _patch(model: Jumping, s: float, row: Rows) -> Floats:
    """Give the tilted generator among the states nearest to one, which comes first."""
    matrix, done = np.zeros((_PATCH, _PATCH)), 0

    def likeliest_first(rows: Rows) -> Exits:
        exits = model.exits(rows, _PATCH)
        order = np.argsort(-tilted(exits.rate, exits.increment, s)[0], kind="stable")
        return Exits._make([*(by_jump[order] for by_jump in exits[:4]), *exits[4:]])

    for rows, exits, target in search_outwards(likeliest_first, row[None], _PATCH):
        own, inside = done + np.arange(len(rows)), target >= 0
        matrix[own, own] -= exits.escape + s * exits.state_rate
        rates = tilted(exits.rate, exits.increment, s)[0]
        np.add.at(matrix, (exits.source[inside], target[inside]), rates[inside])
        done += len(rows)
    return matrix[:done, :done]


def _floors(model: Jumping, s: float) -> list[Floor]:
    row = model.slow_states(s)[0]
    entry = -model.log_initial(row)
    if math.isinf(entry):  # it cannot be a start: allow what finding one state among all costs
        entry = math.log(2) * 64 * model.n_words
    floors = [Floor(sitting_still(model, s, row[None])[0], entry)]
    if np.isfinite(matrix := _patch(model, s, row)).all():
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
    if not isinstance(model, Jumping):
        return -math.inf
    try:
        floors = recall(model, ("floors", s), lambda: _floors(model, s))
    except InputError:  # rules may fail in states that no run comes near
        return -math.inf
    return max(floor.at(t_obs) for floor in floors)
