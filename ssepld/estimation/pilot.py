"""Measure the relaxation time on pilot runs, for a model whose guide does not supply it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from ssepld.analysis.relaxation import memory_of
from ssepld.cloning.problem import MAX_INTERVALS, Problem, Record, Recording
from ssepld.estimation.runner import Runner

_CLONES = 256
_RUNS = 8
_FIRST_INTERVALS = 128
_LONG_ENOUGH = 30  # relaxation times in a pilot run


def pilot_relaxation_time(template: Problem, executor: Runner, tick: Callable[[], None]) -> float:
    """Lengthen small runs until they far outlast the memory of every slow observable."""
    model = template.model
    watched = {name: model.observable(name) for name in (*model.slow_observables, "escape_rate")}
    names, intervals = [model.increment_name, *watched], _FIRST_INTERVALS
    while True:
        recording = Recording(watched, n_lines=16, window=intervals)
        pilot = dataclasses.replace(
            template, n_clones=_CLONES, t_obs=intervals * template.dt, recording=recording
        )
        records: dict[int, Record] = {}
        problems = [dataclasses.replace(pilot, run=-1 - run) for run in range(_RUNS)]
        executor.run(problems, lambda fraction: tick(), records.__setitem__)
        lines = [np.array([records[run][name] for run in range(_RUNS)], float) for name in names]
        steps = max(1.0, memory_of(each[..., intervals // 4 :] for each in lines)[0])
        if intervals >= _LONG_ENOUGH * steps or 4 * intervals > MAX_INTERVALS:
            return steps * template.dt
        intervals *= 4
