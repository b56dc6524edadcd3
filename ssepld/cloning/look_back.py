"""Averages under p_ave from a long run, without its genealogy.

Time is cut into blocks of one lag. Each clone carries its totals at the ends of the last three
blocks, and its state at the ends of the last two. What it carries from two lags ago has been judged
by the selections since then, so its mean over the living clones is a mean under p_ave.

The variance of A grows, with each block, by that block's own variance and twice its covariances
with the later ones. So the products of the oldest block with all three give the variance rate.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ssepld.cloning import population
from ssepld.cloning.means import Means
from ssepld.cloning.population import BLOCKS, SNAPSHOTS
from ssepld.cloning.problem import Problem, Record
from ssepld.models.base import Floats, Rows

#: The prefix of an observable's entry in a record.
OBSERVED = "observed "


class LookBack:
    """Takes means at the end of each block, for one run or for several side by side.

    A record has, for each such time from the third: ``gains``, by block and total;
    ``products``, by block, the oldest block's total and that block's total; and each observable,
    by snapshot and entry. The latest block or snapshot comes first, and A before any counter.
    """

    def __init__(self, problem: Problem, means: Means) -> None:
        self.problem, self._means = problem, means
        self._taken: dict[str, list[Floats]] = defaultdict(list)

    def after_selection(self, interval: int, rows: Rows) -> None:
        problem, lag = self.problem, self.problem.recording.look_back
        if not lag or (interval + 1) % lag:
            return
        totals, states = population.totals(problem, rows), rows[:, : problem.model.n_words]
        marks, snapshots = population.past(problem, rows)
        if interval + 1 >= BLOCKS * lag:
            gains = np.concatenate([totals[:, None], marks[:, :-1]], axis=1) - marks
            self._take("gains", gains)
            self._take("products", gains[:, -1, None, :, None] * gains[:, :, None, :])
            for name, observable in problem.recording.observables.items():
                seen = [observable.measure(snapshots[:, i].copy()) for i in range(SNAPSHOTS)]
                self._take(OBSERVED + name, np.stack(seen, axis=1))
        marks[:, 1:], marks[:, 0] = marks[:, :-1], totals
        if snapshots.size:
            snapshots[:, 1:], snapshots[:, 0] = snapshots[:, :-1], states

    def _take(self, name: str, values: Floats) -> None:
        shape = values.shape[1:]
        means = self._means(values.reshape(len(values), int(np.prod(shape))))
        self._taken[name].append(means.reshape(-1, *shape))

    def finish(self, run: int = 0) -> Record:
        return {name: np.array([at[run] for at in taken]) for name, taken in self._taken.items()}
