"""Records that are taken from the living population, just after a selection."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssepld.cloning import population
from ssepld.cloning.means import Means
from ssepld.cloning.problem import Problem, Record
from ssepld.cloning.team import Team
from ssepld.models.base import Floats, Ints, Rows

_BLOCK = 4096  # states measured between two chances to cancel


def spread_slots(key: int, count: int, n_clones: int) -> Ints:
    """Choose evenly spaced slots. A random offset gives every slot the same chance."""
    return (np.arange(count) * n_clones + key % n_clones) // count


def measure(
    problem: Problem,
    states: Rows,
    increments: Floats,
    log_weights: Floats,
    poll: Callable[[], None],
) -> Record:
    """Evaluate all that is being recorded, on clones that have just finished an interval."""
    values: dict[str, NDArray[Any]] = {
        problem.model.description.increment_name: increments.astype(np.float32)
    }
    if problem.recording.weight:
        values["weight"] = np.exp(log_weights)
    for name, observable in problem.recording.observables.items():
        blocks = []
        for first in range(0, len(states), _BLOCK):
            poll()
            blocks.append(observable.measure(states[first : first + _BLOCK]))
        joined = np.concatenate(blocks)
        values[name] = joined.astype(np.float32) if joined.ndim == 1 else joined
    return values


def sample_intervals(problem: Problem) -> Ints:
    """Give the evenly spaced intervals, ending with the last, after which clones are sampled."""
    count = min(problem.recording.n_samples, problem.n_intervals)
    return np.arange(1, count + 1) * problem.n_intervals // max(count, 1) - 1


class LivingSample:
    """Copies of a few living clones, at a few times. Weighted by 1/h, they sample p_end."""

    def __init__(self, problem: Problem, first_slot: int) -> None:
        self.problem, self.first_slot = problem, first_slot
        self._intervals = set(sample_intervals(problem).tolist())
        #: For each sample so far, the rows of the chosen slots that this rank holds, less marks.
        self.samples: list[Rows] = []

    def chosen(self, interval: int) -> Ints:
        """Give the slots that are sampled after an interval, over all ranks."""
        key = self.problem.stream("living", interval)
        return spread_slots(key, self.problem.recording.n_living, self.problem.n_clones)

    def after_selection(self, interval: int, rows: Rows) -> None:
        if interval in self._intervals:
            local = self.chosen(interval) - self.first_slot
            local = local[(local >= 0) & (local < len(rows))]
            self.samples.append(rows[local, : self.problem.model.n_words + population.MARKS])

    def finish(self, team: Team, poll: Callable[[], None]) -> Record:
        if not self._intervals:
            return {}
        by_time = zip(*team.allgather(self.samples), strict=True)
        rows = np.concatenate([piece for pieces in by_time for piece in pieces])
        tallies, shape = population.carried(self.problem, rows), (len(self.samples), -1)
        increments, log_weights = (
            tallies[:, population.INCREMENT],
            tallies[:, population.LOG_WEIGHT],
        )
        record = {
            f"{name}_living": values.reshape(shape + values.shape[1:])
            for name, values in measure(self.problem, rows, increments, log_weights, poll).items()
        }
        log_h = tallies[:, population.LOG_H].reshape(shape)
        weights = np.exp(log_h.min(axis=1, keepdims=True) - log_h)
        record["living_weight"] = (weights / weights.mean(axis=1, keepdims=True)).astype(np.float32)
        return record


class LaggedRates:
    """The fixed-lag estimator, for several lags at once.

    Seen from the end of a run, most of the past has a single ancestor, so its average is as noisy
    as one trajectory. Seen from a few relaxation times later, it has many, and is already typical
    of p_ave. For a lag of ℓ intervals, each clone marks its running total every ℓ intervals. The
    population's mean gain between its last two marks is read ℓ intervals after the later one.
    """

    def __init__(self, problem: Problem, means: Means, n_runs: int = 1) -> None:
        self.problem, self._means = problem, means
        #: For each run and lag, the mean rate in the block that holds each interval.
        self.rates = np.full((n_runs, len(problem.recording.lags), problem.n_intervals), np.nan)

    def after_selection(self, interval: int, rows: Rows) -> None:
        problem, done = self.problem, interval + 1
        for level, lag in enumerate(problem.recording.lags):
            if done % lag:
                continue
            tallies = population.carried(problem, rows)
            # The two marks take turns to be the older, which saves copying one onto the other.
            older, newer = (population.MARKS + 2 * level + (done // lag + i) % 2 for i in (0, 1))
            if done >= 2 * lag:
                gain = self._means((tallies[:, newer] - tallies[:, older])[:, None])
                self.rates[:, level, done - 2 * lag : done - lag] = gain / (lag * problem.dt)
            tallies[:, older] = tallies[:, population.TOTAL]

    def finish(self, run: int = 0) -> Record:
        return {"lagged_rate": self.rates[run]} if self.problem.recording.lags else {}
