"""Small runs side by side, so that they share the work that Python does in each interval.

This is the algorithm of `ssepld.cloning.loop`, from the same pieces and with the same bits. The
runs lie end to end in one array. One call evolves them all, and one more selects within each.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Self

import numpy as np

from ssepld.cloning import population
from ssepld.cloning.collectors import LaggedRates
from ssepld.cloning.look_back import LookBack
from ssepld.cloning.means import fixed_point_means
from ssepld.cloning.problem import Problem, Record
from ssepld.cloning.selection import (
    copy_rows,
    equally_spaced,
    growth_and_ess,
    offset_of,
    quantise,
    weight_unit,
)
from ssepld.cloning.workers import Workers
from ssepld.compiled.jit import kernel
from ssepld.models.base import Floats, Ints, Rows

#: Rough seconds of one interval of a bundle. Python's share is then below a tenth.
_INTERVAL_SECONDS = 6e-4


def _kind(problem: Problem) -> Hashable | None:
    """Give what the runs of a bundle must have in common, or None for a run that needs none."""
    kept, guide = problem.recording, problem.guide
    if not problem.stationary or problem.selection != "eq" or kept.n_lines or kept.n_living:
        return None
    parts = problem.model, kept, guide and guide.log_h, problem.steering
    return problem.shared_key, problem.dynamics, *map(id, parts)


def bundled(problems: Sequence[Problem], indices: Sequence[int]) -> list[list[int]]:
    """Group those of these problems that gain from company. The others are left out."""
    bundles: list[list[int]] = []
    filling: dict[Hashable, tuple[list[int], float]] = {}
    for index in indices:
        problem = problems[index]
        seconds = problem.n_clones * problem.clone_seconds
        if (kind := _kind(problem)) is None or seconds > _INTERVAL_SECONDS:
            continue
        members, filled = filling.get(kind, ([], math.inf))
        if filled > _INTERVAL_SECONDS:
            bundles.append(members := [])
            filled = 0.0
        members.append(index)
        filling[kind] = members, filled + seconds
    return bundles


@kernel
def _select(
    rows: Rows,
    out: Rows,
    log_weights: Floats,
    bounds: Ints,
    units: Floats,
    offsets: Floats,
    weights: Ints,
    parents: Ints,
    peaks: Floats,
    sums: Ints,
) -> bool:
    """Select within each run, and note its peak and its sums. Says whether all were finite."""
    for run in range(len(units)):
        own = slice(bounds[run], bounds[run + 1])
        n, peak = own.stop - own.start, log_weights[own].max()
        if not math.isfinite(peak):
            return False
        total, squares = quantise(log_weights[own], peak, units[run], weights[own])
        alive = equally_spaced(weights[own], 0, total, n, offsets[run], own.start, parents[own], 0)
        peaks[run], sums[run, 0], sums[run, 1], sums[run, 2] = peak, total, squares, alive
    copy_rows(rows, 0, parents, out)
    return True


class Bundle:
    """Stationary runs that differ only in their population, their start and their streams.

    Like `Cloning`, it is an iterator that yields the number of intervals done.
    """

    def __init__(self, problems: Sequence[Problem], workers: Workers) -> None:
        self.problems, self.workers, self.done = problems, workers, 0
        first, sizes = problems[0], [problem.n_clones for problem in problems]
        self._bounds, n = np.cumsum([0, *sizes]), sum(sizes)
        self._sizes, self._units = sizes, np.array([*map(weight_unit, sizes)])
        self._means = fixed_point_means(sizes, sizes)
        self.rows = np.zeros((n, population.row_words(first)), np.uint64)
        #: The row from which each was copied at the last selection.
        self.parents = np.empty(n, np.int64)
        self._peaks = np.zeros((first.n_intervals, len(problems)))
        self._sums = np.zeros((*self._peaks.shape, 3), np.int64)
        self._lagged = LaggedRates(first, self._means, len(problems))
        self._look_back = LookBack(first, self._means)

        self._slots = np.concatenate([p.first_slot + np.arange(p.n_clones) for p in problems])
        self._dynamics, self._spare = first.schedule()(0), np.empty_like(self.rows)
        self._log_weights, self._increments = np.empty((2, n))
        self._weights, self._chunks = np.empty(n, np.int64), workers.split(n, first.clone_seconds)
        for problem, rows in zip(problems, np.split(self.rows, self._bounds[1:-1]), strict=True):
            population.start(problem, rows, 0)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> int:
        first, interval = self.problems[0], self.done
        if interval == len(self._peaks):
            raise StopIteration
        arrays = self.rows, self._slots, self._log_weights, self._increments
        peaks = self.workers.map(
            population.evolver(first, self._dynamics, interval, *arrays), self._chunks
        )
        offsets = np.array([offset_of(p.stream("selection", interval)) for p in self.problems])
        line = self._bounds, self._units, offsets, self._weights, self.parents
        if any(map(math.isnan, peaks)) or not _select(
            self.rows,
            self._spare,
            self._log_weights,
            *line,
            self._peaks[interval],
            self._sums[interval],
        ):
            raise population.not_finite(first, interval)
        self.rows, self._spare = self._spare, self.rows
        self._lagged.after_selection(interval, self.rows)
        self._look_back.after_selection(interval, self.rows)
        self.done += 1
        return self.done

    def history(self, run: int) -> Record:
        """Give ψ, and the growth and the health of one run, over the intervals so far."""
        problem, (totals, squares, alive) = self.problems[run], self._sums[: self.done, run].T
        n, unit = problem.n_clones, weight_unit(problem.n_clones)
        each = zip(
            self._peaks[: self.done, run].tolist(), totals.tolist(), squares.tolist(), strict=True
        )
        log_growth, ess = np.array([growth_and_ess(*sums, n, unit) for sums in each]).T.copy()
        psi = np.array(math.fsum(log_growth) / problem.t_obs)
        return {"psi": psi, "log_growth": log_growth, "ess": ess, "deleted": 1 - alive / n}

    def finish(self) -> list[Record]:
        """Give the record of each run."""
        finals = population.final_moments(self.problems[0], self.rows, self._means, self._sizes)
        return [
            {
                **self.history(run),
                **{name: np.array(values[run]) for name, values in finals.items()},
                **self._lagged.finish(run),
                **self._look_back.finish(run),
            }
            for run in range(len(self.problems))
        ]
