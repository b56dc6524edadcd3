"""Replay ancestral lines from their keyed streams, and measure what happened along them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ssepld.cloning.collectors import measure
from ssepld.cloning.genealogy import Ancestry
from ssepld.cloning.problem import Problem, Record, regular_times
from ssepld.cloning.workers import Workers
from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.capped import pressure_on

#: Words of the states in which a cap is looked for. A hard-pressed one shows in only a few of them.
_PRESSURE_WORDS = 32_749


def frame_times(problem: Problem) -> Floats:
    """Give the times at which whole trajectories are kept."""
    recording = problem.recording
    begin = regular_times(problem.t_obs, problem.dt)[problem.n_intervals - recording.window]
    times = regular_times(problem.t_obs, recording.frame_dt)
    return times[times >= begin]


def pressure_among(problem: Problem, rows: Rows, members: Ints) -> Floats:
    """Give the model's pressure against its top value, from a sample of these rows."""
    n_words = problem.model.n_words
    sample = rows[members[:: 1 + len(members) * n_words // _PRESSURE_WORDS], :n_words]
    weights = np.ones(len(sample)) / max(1, len(sample))
    return np.array(pressure_on(problem.model, sample, weights))


def replay_lines(problem: Problem, ancestry: Ancestry, poll: Callable[[], None]) -> Record:
    """Give each line's observables, interval by interval. Lines that merge are evolved once."""
    dynamics_in = problem.schedule()
    first = problem.n_intervals - len(ancestry.slots)
    chunks = Workers().split(problem.recording.n_lines, problem.clone_seconds)
    node_of = np.empty(ancestry.slots.shape, np.int64)
    nodes, n_nodes, states = [], 0, ancestry.roots
    for row, slots in enumerate(ancestry.slots):
        distinct, leaders, followers = np.unique(slots, return_index=True, return_inverse=True)
        ends, (increments, log_weights) = states[leaders], np.empty((2, len(distinct)))
        dynamics = dynamics_in(first + row)
        key, duration = problem.stream("dynamics", first + row), problem.duration(first + row)
        for at in (chunk for chunk in chunks if chunk.start < len(distinct)):
            poll()
            streams = problem.first_slot + distinct[at]
            dynamics.advance(ends[at], streams, key, duration, log_weights[at], increments[at])
        nodes.append((ends, increments, log_weights))
        node_of[row], n_nodes, states = n_nodes + followers, n_nodes + len(ends), ends[followers]

    ends, increments, log_weights = (np.concatenate(column) for column in zip(*nodes, strict=True))
    del nodes
    measured = measure(problem, ends, increments, log_weights, poll)
    record = {name: values[node_of.T] for name, values in measured.items()}
    record |= {
        "ancestors": ancestry.ancestors,
        "line_slot": ancestry.slots.T.astype(np.int32),
        "line_total": ancestry.totals,
        "pressure": pressure_among(problem, ends, node_of.ravel()),
    }
    if problem.recording.n_paths:
        paths = node_of[:, : problem.recording.n_paths]
        starts = np.concatenate([ancestry.roots[None, : paths.shape[1]], ends[paths[:-1]]])
        record |= _replay_paths(problem, ancestry, starts, increments[paths], poll)
    return record


def _replay_paths(
    problem: Problem, ancestry: Ancestry, starts: Rows, increments: Floats, poll: Callable[[], None]
) -> Record:
    """Stop the first few lines at every frame, given their state before each interval."""
    dynamics_in = problem.schedule()
    first, n_paths = problem.n_intervals - len(starts), starts.shape[1]
    edges, times = regular_times(problem.t_obs, problem.dt)[first:], frame_times(problem)
    cuts = [0, *np.searchsorted(times, edges[1:], side="right")]
    earlier = ancestry.totals[:n_paths] - increments[::-1].cumsum(axis=0)[::-1]
    chunks = Workers().split(int(np.diff(cuts).max()), problem.clone_seconds)
    states = np.empty((n_paths, len(times), problem.model.n_words), np.uint64)
    totals = np.empty((n_paths, len(times)))
    for row in range(len(starts)):
        dynamics = dynamics_in(first + row)
        key, duration = problem.stream("dynamics", first + row), problem.duration(first + row)
        for chunk in (chunk for chunk in chunks if cuts[row] + chunk.start < cuts[row + 1]):
            at = slice(cuts[row] + chunk.start, min(cuts[row] + chunk.stop, cuts[row + 1]))
            offsets = np.where(times[at] == edges[row + 1], duration, times[at] - edges[row])
            for path in range(n_paths):
                poll()
                slot = problem.first_slot + int(ancestry.slots[row, path])
                states[path, at], gains = dynamics.partway(
                    starts[row, path], slot, key, duration, offsets
                )
                totals[path, at] = earlier[row, path] + gains
    sites = problem.model.configurations(states.reshape(-1, problem.model.n_words))
    return {"trajectory": sites.reshape(n_paths, len(times), -1), "trajectory_total": totals}
