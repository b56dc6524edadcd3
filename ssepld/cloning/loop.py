"""The cloning algorithm: evolve every clone for an interval, weigh it, select, and repeat.

The mean weights multiply to an unbiased estimate of Z(s, t) = ⟨exp(−sA)⟩, which gives ψ̂. The
clones that survive to the end have histories drawn from the biased ensemble, which gives ⟨A⟩_s.

A guide h multiplies each weight by h(end of interval)/h(start of interval). Along any line these
factors cancel, so both answers are unchanged, but selection now favours clones with a future.
Steered dynamics also move clones that way, which leaves selection little to do.
"""

from __future__ import annotations

import math
import time
from typing import Self

import numpy as np

from ssepld.cloning import population
from ssepld.cloning.collectors import LaggedRates, LivingSample
from ssepld.cloning.genealogy import Genealogy
from ssepld.cloning.lines import pressure_among, replay_lines
from ssepld.cloning.look_back import LookBack
from ssepld.cloning.problem import Problem, Record
from ssepld.cloning.selection import Selection, growth_and_ess, quantise, weight_unit
from ssepld.cloning.team import NumberLine, Team
from ssepld.cloning.workers import Workers

_SELECTION_SECONDS = 4e-9  # per clone and pass


class Cloning:
    """One run, as an iterator that yields the number of intervals done. Then call `finish`.

    Between intervals, the state of the run is ``done``, ``rows``, the three per-interval arrays and
    the three collectors. An exception inside an interval leaves that state unusable.
    """

    def __init__(self, problem: Problem, team: Team, workers: Workers) -> None:
        self.problem, self.team, self.workers = problem, team, workers
        first, stop = team.bounds(problem.n_clones)[team.rank : team.rank + 2]
        n = stop - first
        self.done = 0
        self.rows = np.zeros((n, population.row_words(problem)), np.uint64)
        self.log_growth, self.ess = np.zeros((2, problem.n_intervals))
        #: This rank's share of the clones that survive each selection.
        self.survivors = np.zeros(problem.n_intervals, np.int64)
        self.genealogy = Genealogy(problem, first)
        self.living = LivingSample(problem, first)
        self._means = team.means(problem.n_clones)
        self.lagged = LaggedRates(problem, self._means)
        self._look_back = LookBack(problem, self._means)
        #: Seconds spent in the dynamics, and in weighing and selecting.
        self.seconds = {"dynamics": 0.0, "selection": 0.0}

        self._dynamics_in = problem.schedule()
        self._slots = problem.first_slot + np.arange(first, stop)
        self._spare = np.empty_like(self.rows)
        self._log_weights, self._increments = np.empty((2, n))
        self._weights, self._parents = np.empty((2, n), np.int64)
        self._heavy_chunks = workers.split(n, problem.clone_seconds)
        self._light_chunks = workers.split(n, _SELECTION_SECONDS)
        workers.map(
            lambda chunk: population.start(problem, self.rows[chunk], first + chunk.start),
            self._heavy_chunks,
        )

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> int:
        if self.done == self.problem.n_intervals:
            raise StopIteration
        self.genealogy.before_interval(self.done, self.rows)
        began = time.perf_counter()
        peaks = self._evolve()
        evolved = time.perf_counter()
        self._select(peaks)
        self.genealogy.after_selection(self.done, self._parents)
        self.living.after_selection(self.done, self.rows)
        self.lagged.after_selection(self.done, self.rows)
        self._look_back.after_selection(self.done, self.rows)
        self.seconds["dynamics"] += evolved - began
        self.seconds["selection"] += time.perf_counter() - evolved
        self.done += 1
        return self.done

    def _evolve(self) -> list[float]:
        """Advance and weigh this rank's clones. Gives the largest log-weight of each chunk."""
        arrays = self.rows, self._slots, self._log_weights, self._increments
        evolve = population.evolver(self.problem, self._dynamics_in(self.done), self.done, *arrays)
        return self.workers.map(evolve, self._heavy_chunks)

    def _select(self, peaks: list[float]) -> None:
        problem, team, chunks = self.problem, self.team, self._light_chunks
        peaks = team.allgather(
            math.nan if any(map(math.isnan, peaks)) else max(peaks, default=-math.inf)
        )
        peak, unit = max(peaks), weight_unit(problem.n_clones)
        if any(map(math.isnan, peaks)) or math.isinf(peak):
            raise population.not_finite(problem, self.done)
        sums = self.workers.map(
            lambda chunk: quantise(self._log_weights[chunk], peak, unit, self._weights[chunk]),
            chunks,
        )
        chunk_totals = [total for total, _ in sums]
        ranks = team.allgather((sum(chunk_totals), sum(squares for _, squares in sums)))
        rank_totals = [total for total, _ in ranks]
        total, squares = sum(rank_totals), sum(squares for _, squares in ranks)
        self.log_growth[self.done], self.ess[self.done] = growth_and_ess(
            peak, total, squares, problem.n_clones, unit
        )

        key = problem.stream("selection", self.done)
        selection = Selection(problem.selection, key, problem.n_clones, total)
        line = NumberLine(self._weights, chunks, chunk_totals, rank_totals)
        self.survivors[self.done] = team.resample(
            selection, line, self.rows, self._spare, self._parents, self.workers
        )
        self.rows, self._spare = self._spare, self.rows

    def finish(self) -> Record:
        """Give the estimates and the records of the finished run, the same on every rank."""
        problem, team = self.problem, self.team
        totals = population.carried(problem, self.rows)[:, population.TOTAL]
        finals = population.final_moments(problem, self.rows, self._means, [len(self.rows)])
        record = {
            "psi": np.array(math.fsum(self.log_growth) / problem.t_obs),
            **{name: np.array(values[0]) for name, values in finals.items()},
            "log_growth": self.log_growth,
            "ess": self.ess,
            "deleted": 1 - np.sum(team.allgather(self.survivors), axis=0) / problem.n_clones,
        }
        if problem.recording.n_lines:
            ancestry = self.genealogy.trace(totals, team, self.workers.poll)
            record |= replay_lines(problem, ancestry, self.workers.poll)
        elif not problem.stationary:  # p_end is the best that is left
            own = pressure_among(problem, self.rows, np.arange(len(self.rows)))
            record["pressure"] = np.array(max(team.allgather(float(own))))
        record |= self.living.finish(team, self.workers.poll)
        return record | self.lagged.finish() | self._look_back.finish()
