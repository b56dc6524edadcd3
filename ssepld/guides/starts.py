"""Where the fit starts.

One start finds one phase. From equilibrium, a fit can settle on a branch that is only metastable,
with weights so even that nothing looks wrong. So it also starts from extreme states.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ssepld.models.base import Floats, Model, Rows
from ssepld.models.features import Features, Landmarks

#: What the commonest feature of a landmark adds to ln h at first. Without it, pilots could leave
#: the landmark's phase before the guide has learnt to hold them there.
_PIN = 0.5
_INITIAL_STATES = 256
#: Landmarks of each kind that get a start, if they differ.
_KINDS = {"a slow state": 2, "a favoured state": 2, "a fast state": 1}


class Start(NamedTuple):
    #: Names the start in messages.
    origin: str
    theta: Floats
    states: Rows
    #: A rough relaxation time, or 0 if none is known.
    relaxation_time: float = 0.0


def pinned(origin: str, features: Features, s: float, states: Rows) -> Start:
    """Start from some states, with a guide that favours what they have in common."""
    counts = features.survey(np.zeros(features.size), s, states, np.ones(len(states))).values.sum(0)
    return Start(origin, _PIN * counts / counts.max(), states)


def extreme_states(features: Features, s: float, landmarks: Landmarks) -> list[tuple[str, Rows]]:
    """Choose landmarks. Two with the same rates count as one, such as a state and its mirror."""
    chosen: list[tuple[str, Rows]] = []
    seen: list[Floats] = []
    for (origin, count), rows in zip(_KINDS.items(), landmarks, strict=False):
        survey = features.survey(np.zeros(features.size), s, rows, np.ones(len(rows)))
        marks = np.column_stack([survey.growth, survey.pace])
        for i in np.sort(np.unique(marks.astype(np.float32), axis=0, return_index=True)[1])[:count]:
            if not any(np.allclose(marks[i], other, atol=0) for other in seen):
                seen.append(marks[i])
                chosen.append((origin, rows[i : i + 1]))
    return chosen


def first_starts(
    model: Model, features: Features, s: float, landmarks: Landmarks, key: int
) -> list[Start]:
    initial, flat = np.zeros((_INITIAL_STATES, model.n_words), np.uint64), np.zeros(features.size)
    model.start(initial, np.arange(len(initial)), key)
    extremes = extreme_states(features, s, landmarks)
    return [
        Start("the initial state", flat, initial),
        *(pinned(origin, features, s, rows) for origin, rows in extremes),
        Start("scattered states", flat, landmarks.scattered),
    ]


def unexplored(features: Features, scattered: Rows, visited: Rows) -> Start | None:
    """Where each state is a feature of its own, start from those that no pilot has visited."""
    if not features.complete:
        return None
    met, flat = {row.tobytes() for row in visited}, np.zeros(features.size)
    new = np.array([row.tobytes() not in met for row in scattered])
    return Start("states that no other start reached", flat, scattered[new]) if new.any() else None
