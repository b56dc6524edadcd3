"""A stage of the search: pairs of runs at one population and one lag."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from ssepld.cloning.problem import MAX_INTERVALS, Problem, Record, Recording
from ssepld.estimation.evidence import POPULATION_RATIO, RUN_LAGS, Evidence, weigh
from ssepld.estimation.schemes import Scheme
from ssepld.estimation.settings import SearchSettings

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
    """Each pair is a large run, with an even index, and a small one with the next."""

    n_clones: int
    n_small: int
    #: In intervals, and even.
    lag: int
    dt: float
    first_run: int
    #: The number of pairs that have been asked for.
    planned: int
    records: dict[int, Record] = field(default_factory=dict)

    @property
    def sizes(self) -> tuple[int, int]:
        return self.n_clones, self.n_small

    @property
    def lag_time(self) -> float:
        return self.lag * self.dt

    @property
    def pairs(self) -> dict[int, Sequence[Record]]:
        runs = self.records
        return {
            i // 2: (runs[i], runs[i + 1]) for i in sorted(runs) if i % 2 == 0 and i + 1 in runs
        }

    @property
    def evidence(self) -> Evidence | None:
        return weigh(pairs, self.sizes, self.lag, self.dt) if (pairs := self.pairs) else None

    @property
    def missing(self) -> list[int]:
        return [index for index in range(2 * self.planned) if index not in self.records]

    def pose(self, schemes: Sequence[Scheme], index: int) -> Problem:
        recording, run = Recording(lags=(self.lag // 2, self.lag)), self.first_run + index
        scheme = schemes[index // 2 % len(schemes)]
        return scheme.pose(self.sizes[index % 2], RUN_LAGS * self.lag, self.dt, run, recording)

    def pair_seconds(self, schemes: Sequence[Scheme]) -> float:
        """Give the rough cost of a pair on one core."""
        return sum(self.pose(schemes, index).seconds for index in range(4)) / 2
