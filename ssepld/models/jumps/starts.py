"""Where the fit of a jump process starts, when no theory says which phase it is in.

One start finds one phase. From equilibrium, a fit can settle on a branch that is only metastable,
with weights so even that nothing looks wrong. So it also starts from extreme states.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from ssepld.models.base import Model, Rows, recall, row_keys
from ssepld.models.steerable import Features, FeatureSettings, FitOther, Start

#: What the commonest feature of an extreme state adds to ln h at first. Without it, pilots could
#: leave that state's phase before the guide has learnt to hold them there.
_PIN = 0.5
#: Draws from the initial distribution: as many as a fit has pilots at most.
_INITIAL_STATES = 128
#: Extreme states of each kind that get a start, if they differ. Slow phases are easiest to miss.
_KINDS = {"a slow state": 2, "a favoured state": 2, "a fast state": 1}


class Extremes(NamedTuple):
    """Extreme states that the process can reach, the most extreme first."""

    #: The best to sit still in: the least escape rate plus s·g.
    slow: Rows
    #: Those in which unguided weights grow fastest.
    favoured: Rows
    #: Those with the greatest escape rate.
    fast: Rows
    #: States from all over, however rarely the process visits them.
    scattered: Rows


class StartedFromExtremes(Features):
    """Features whose fit tries every phase that a search for extreme states can find."""

    model: Model

    @abstractmethod
    def search_extremes(self, s: float, key: int) -> Extremes:
        """Search for extreme states, with the random numbers of ``key``."""

    def _extremes(self, s: float, key: int) -> Extremes:
        return recall(self.model, ("extremes", s, key), lambda: self.search_extremes(s, key))

    def _distinct_extremes(self, s: float, key: int) -> list[tuple[str, Rows]]:
        """Choose a few. Two with the same rates count as one, such as a state and its mirror."""
        chosen: list[tuple[str, Rows]] = []
        seen: list[np.ndarray] = []
        for (origin, count), rows in zip(_KINDS.items(), self._extremes(s, key), strict=False):
            survey = self.glance(np.zeros(self.size), s, rows, np.ones(len(rows)))
            marks = np.column_stack([survey.growth, survey.escape])
            firsts = np.unique(marks.astype(np.float32), axis=0, return_index=True)[1]
            for i in np.sort(firsts)[:count]:
                if not any(np.allclose(marks[i], other, atol=0) for other in seen):
                    seen.append(marks[i])
                    chosen.append((origin, rows[i : i + 1]))
        return chosen

    def settings(self, s: float) -> FeatureSettings:
        """Perturbed states show the tails to features that are tables, so fewer pilots do."""
        return FeatureSettings(pilots_share=0.5, lean_start=True)

    def extreme_states(self, s: float, key: int) -> list[tuple[str, Rows]]:
        scattered = self._extremes(s, key).scattered
        return [*self._distinct_extremes(s, key), ("scattered states", scattered)]

    def slow_states(self, s: float, key: int) -> list[Rows]:
        return [self._extremes(s, key).slow]

    def rare_states(self, s: float, key: int) -> list[Rows]:
        return list(self._extremes(s, key))

    def starts(self, s: float, key: int, fit_other: FitOther) -> list[Start]:
        initial = np.zeros((_INITIAL_STATES, self.model.n_words), np.uint64)
        self.model.start(initial, np.arange(len(initial)), key)
        extremes, flat = self._distinct_extremes(s, key), np.zeros(self.size)
        return [
            Start("the initial state", flat, initial),
            *(start for origin, rows in extremes for start in self.starts_near(origin, s, rows)),
            Start("scattered states", flat, self._extremes(s, key).scattered),
        ]

    def starts_near(self, origin: str, s: float, states: Rows) -> list[Start]:
        """Begin with a guide that favours what the states have in common."""
        counts = self.survey(np.zeros(self.size), s, states, np.ones(len(states))).values.sum(0)
        return [Start(origin, _PIN * counts / counts.max(), states)]

    def starts_beyond(self, s: float, key: int, visited: Rows) -> list[Start]:
        """Where each state is a feature of its own, no pilot learns of one that it never met."""
        if not self.complete:
            return []
        scattered = self._extremes(s, key).scattered
        new = scattered[~np.isin(row_keys(scattered), row_keys(visited))]
        origin = "states that no other start reached"
        return [Start(origin, np.zeros(self.size), new)] if len(new) else []
