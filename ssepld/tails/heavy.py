"""Whether the increments of *A* have a tail that is heavier than exponential.

A large total is then made by one large increment, which no clone may ever draw. A bias would find
the far less likely way by many small ones, and its runs would agree. So this is looked for first.

Above any threshold, an exponential tail has the same mean excess. That of a heavier one grows.
"""

from __future__ import annotations

import numpy as np

from ssepld.cloning.problem import Problem, Record, Recording
from ssepld.tails.runs import Runs

#: Clones without a bias, and the fewest and the most increments that each gives.
_CLONES, _INCREMENTS = 4096, (16, 64)
#: Rough seconds that may be spent on more than the fewest.
_SECONDS = 0.5
#: Ranks of the thresholds among the largest increments.
_RANKS = (8192, 1024, 128)
#: The growth of the mean excess from each to the next, as for powers up to about 7. The first is
#: four standard errors. The second tells a power from a mixture, which grows at one size only.
_GROWTHS = (1.12, 1.05)


def has_heavy_tail(runs: Runs) -> bool:
    model, records = runs.event.model, dict[int, Record]()
    name = model.dynamics_names[0]
    step = model.description.time_step or model.default_dt(0.0)  # a sum would hide the tail
    count = int(np.clip(_SECONDS / (_CLONES * step * model.dynamics(name, 0.0).cost), *_INCREMENTS))
    kept = Recording(n_lines=_CLONES, window=count)
    problem = Problem(model, 0.0, _CLONES, count * step, step, "eq", name, runs.seed, 0, None, kept)
    runs.runner.run([problem], lambda fraction: runs.tick(), records.__setitem__)
    gains = runs.event.sign * records[0][model.description.increment_name].astype(float)
    largest = np.sort(gains, axis=None)[::-1][: _RANKS[0] + 1]
    if len(np.unique(largest)) < _RANKS[0] / 2:  # ties leave no excess to compare
        return False
    excess = np.array([largest[:rank].mean() - largest[rank] for rank in _RANKS])
    return bool((excess[1:] > excess[:-1] * _GROWTHS).all())
