"""A stage of the search: pairs of runs at one population and one lag."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ssepld.cloning.problem import MAX_INTERVALS, Problem, Record, Recording
from ssepld.estimation.averages import Averages, read_averages
from ssepld.estimation.evidence import POPULATION_RATIO, RUN_LAGS, Evidence, weigh
from ssepld.estimation.schemes import Scheme
from ssepld.estimation.settings import SearchSettings
from ssepld.models.base import Model, Observable
from ssepld.models.discretised import Discretised

LONGEST_LAG = MAX_INTERVALS // RUN_LAGS // 2 * 2
#: The smallest population whose small run, of a single clone, still gives a useful extrapolation.
FEWEST_CLONES = 4


def lag_for(relaxation_time: float, dt: float, settings: SearchSettings) -> int:
    """Give the even number of intervals that makes a lag."""
    intervals = settings.lag_in_taus * relaxation_time / dt
    return max(2, 2 * math.ceil(min(intervals, LONGEST_LAG) / 2 - 1e-9))


def population(wanted: float) -> int:
    """Round a population to one that the ratio divides, unless it is smaller than that."""
    if wanted < POPULATION_RATIO:
        return max(FEWEST_CLONES, int(wanted))
    return POPULATION_RATIO * round(wanted / POPULATION_RATIO)


def small_population(n_clones: int) -> int:
    return max(1, n_clones // POPULATION_RATIO)


@dataclass
class Stage:
    """Each pair is a large run, with an even index, and a small one with the next.

    If the model has a step, pair i also has the index −1 − i: its large run again, in coarse steps.
    """

    n_clones: int
    n_small: int
    #: In intervals, and even.
    lag: int
    dt: float
    first_run: int
    #: The number of pairs that have been asked for.
    planned: int
    records: dict[int, Record] = field(default_factory=dict)
    #: The factor on the model's number of steps, or 0 if its dynamics are exact.
    refinement: int = 0
    step_order: float = 1.0
    _analyses: dict[str, tuple[int, Any]] = field(default_factory=dict, init=False, repr=False)

    @property
    def sizes(self) -> tuple[int, int]:
        return self.n_clones, self.n_small

    @property
    def lag_time(self) -> float:
        return self.lag * self.dt

    def _indices(self, pair: int) -> list[int]:
        return [2 * pair, 2 * pair + 1, *([-1 - pair] if self.refinement else [])]

    def _analysed(self, name: str, analyse: Callable[[], Any]) -> Any:
        """Look at the runs again only if there are more of them."""
        if self._analyses.get(name, (-1,))[0] != len(self.records):
            self._analyses[name] = len(self.records), analyse()
        return self._analyses[name][1]

    def _finished_pairs(self) -> dict[int, Sequence[Record]]:
        runs = self.records
        begun = {i // 2: self._indices(i // 2) for i in sorted(runs) if i >= 0}
        return {
            pair: [runs[i] for i in own] for pair, own in begun.items() if runs.keys() >= set(own)
        }

    @property
    def pairs(self) -> dict[int, Sequence[Record]]:
        return self._analysed("pairs", self._finished_pairs)

    @property
    def evidence(self) -> Evidence | None:
        how = self.sizes, self.lag, self.dt, self.step_order
        return self._analysed("evidence", lambda: weigh(self.pairs, *how) if self.pairs else None)

    @property
    def averages(self) -> Averages | None:
        how = self.sizes, self.lag_time, self.step_order
        return self._analysed("averages", lambda: read_averages(self.pairs, *how))

    @property
    def missing(self) -> list[int]:
        every = (index for pair in range(self.planned) for index in self._indices(pair))
        return [index for index in every if index not in self.records]

    def pose(
        self,
        schemes: Sequence[Scheme],
        indices: Sequence[int],
        observables: Mapping[str, Observable] | None = None,
    ) -> list[Problem]:
        """Give these runs. Those of one scheme share their parts, so that they can be bundled."""
        recording = Recording(observables or {}, lags=(self.lag // 2, self.lag), look_back=self.lag)
        stepped = [[each.in_steps(self.refinement, c) for each in schemes] for c in (False, True)]

        def pose(index: int) -> Problem:
            coarse, index = index < 0, index if index >= 0 else 2 * (-1 - index)
            scheme, run = stepped[coarse][index // 2 % len(schemes)], self.first_run + index
            return scheme.pose(self.sizes[index % 2], RUN_LAGS * self.lag, self.dt, run, recording)

        return list(map(pose, indices))

    def pair_seconds(self, schemes: Sequence[Scheme]) -> float:
        """Give the rough cost of a pair on one core."""
        return sum(p.seconds for p in self.pose(schemes, self._indices(0) + self._indices(1))) / 2

    def in_steps_of(self, model: Model, refinement: int) -> Stage:
        """Give this stage with the coarse runs that a model needs, if it has a step."""
        if not isinstance(model, Discretised):
            return self
        return dataclasses.replace(self, refinement=refinement, step_order=model.step_order)

    def refined(self, factor: int) -> Stage:
        """Give a stage like this one with more steps, and with no runs yet."""
        first_run, refinement = self.first_run + 2 * self.planned, factor * self.refinement
        return dataclasses.replace(self, first_run=first_run, records={}, refinement=refinement)
