"""Run every combination of some parameters. This is the whole of ``run`` and ``sweep``."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ssepld import checks
from ssepld.cloning.checkpoint import stored_points
from ssepld.cloning.matching import describe_model, first_difference
from ssepld.cloning.problem import MAX_INTERVALS, STEERED, Problem, Record, count_intervals
from ssepld.entry.dataset import describe_thinning, point_dataset, warn_of_collapse
from ssepld.entry.phases import warn_of_phases
from ssepld.entry.recording import RecordingRequest
from ssepld.entry.request import Grid, Request
from ssepld.errors import InputError, Interrupted, SsepldError
from ssepld.models.base import Model
from ssepld.models.biases import naming
from ssepld.models.capped import warn_of_pressure
from ssepld.models.counters import Tallying
from ssepld.models.discretised import Discretised
from ssepld.models.functions.on_rows import probe_states
from ssepld.progress import Progress
from ssepld.results.joint import label_point
from ssepld.results.points import join
from ssepld.results.schema import label

MAX_CLONES = 2**31 - 1
#: The default t_obs of every model in releases 0.1 and 0.2, with which their checkpoints go on.
_FORMER_T_OBS = 10_000.0


def check_work(problem: Problem) -> None:
    """Refuse a run that is beyond the limits, by trying one interval of one clone."""
    if problem.n_intervals > MAX_INTERVALS:
        raise InputError(
            f"t_obs={problem.t_obs:g} and dt={problem.dt:g} make {problem.n_intervals:.3g} "
            f"intervals, and the limit is {MAX_INTERVALS:,}. Lower t_obs or raise dt. "
            "The default dt shrinks as the bias grows, and so does the t_obs that is needed."
        )
    step = problem.model.description.time_step
    for name, time in {"t_obs": problem.t_obs, "dt": problem.dt}.items() if step else ():
        if not math.isclose(time, problem.model.description.whole_steps(time), rel_tol=1e-9):
            raise InputError(
                f"{name}={time:g} is not a whole number of steps. {problem.model.name} moves in "
                f"steps of {step:g}, so give a multiple of that."
            )
    if problem.clone_seconds > 0.5:
        longest = min(problem.dt, problem.t_obs) * 0.2 / problem.clone_seconds
        raise InputError(
            f"dt={problem.dt:g} puts too much work into one interval. Use dt ≤ {longest:.1g}."
        )
    if problem.dynamics == STEERED and problem.guide is None:
        return  # it cannot move until its guide is fitted
    dynamics, row = problem.schedule()(0), probe_states(problem.model)
    if problem.counters and not isinstance(dynamics, Tallying):
        raise InputError(
            "guide steers by dynamics of its own, which cannot tally counters. Leave out "
            "dynamics='steered', so that it only selects, or give guide='auto'."
        )
    dynamics.advance(row[:1], np.arange(1), 0, problem.duration(0), np.empty(1), np.empty(1))


def run_grid(request: Request, progress: bool | Callable[[float], None]) -> xr.Dataset:
    """Pose the problems of a request, run them, and join the results."""
    with request.executor.working(request.executor.path), Progress(progress, "Cloning") as report:
        drafts = list(_drafts(request))  # every point is checked before any guide is fitted
        stored = _stored([draft for draft, _ in drafts], request.executor.path)
        points = [
            _complete(*draft, kept, request, report.tick)
            for draft, kept in zip(drafts, stored, strict=True)
        ]
        runs = range(request.n_runs)
        problems = [dataclasses.replace(point, run=run) for point in points for run in runs]

        records: dict[int, Record] = {}
        observed = " ".join(request.recordings[-1].names)
        attrs = {"thinning": describe_thinning(points), "observe": observed}

        def assemble() -> xr.Dataset:
            return _assemble(problems, records, request.n_runs, request.grid).assign_attrs(attrs)

        try:
            request.executor.run(problems, report, records.__setitem__)
        except KeyboardInterrupt:
            if not records:
                raise
            raise Interrupted(assemble()) from None
        except SsepldError as error:
            if records:
                error.keep(assemble())
            raise
    finished = [records[index] for index in range(len(problems))]
    warn_of_collapse(problems, finished)
    warn_of_phases(problems, finished)
    pressures = np.reshape([record.get("pressure", 0) for record in finished], (len(points), -1))
    warn_of_pressure(zip((point.s for point in points), pressures.mean(1), strict=True))
    return assemble()


def _default_t_obs(models: Sequence[Model]) -> float:
    """Give the power of ten that holds up to a thousand unbiased intervals of every model.

    Such an interval holds a few jumps of each site, so this follows the model's own unit of time.
    """
    longest = max(model.default_dt(0.0) for model in models)
    return models[0].description.whole_steps(10.0 ** math.floor(math.log10(longest) + 3 + 1e-9))


def _drafts(request: Request) -> Iterator[tuple[Problem, RecordingRequest]]:
    """Give each point without its guide, having refused what is beyond the limits."""
    grid = request.grid
    for biases, recording in zip(grid.biases, request.recordings, strict=True):
        for bias, n, t_obs, dt, method in itertools.product(
            biases, grid.n_clones, grid.t_obs, grid.dt, grid.selection
        ):
            model, s = bias.model, bias.s
            dynamics = request.dynamics or model.dynamics_names[0]
            with naming(bias):
                model.dynamics(model.dynamics_names[0], s)  # refuses too strong a bias
            t_obs, dt = t_obs or _default_t_obs(grid.models), dt or model.default_dt(s)
            draft = Problem(model, s, n, t_obs, dt, method, dynamics, request.seed, 0)
            if isinstance(model, Discretised):
                model.check_duration(s, t_obs)
            check_work(draft)
            request.executor.check_memory([draft])
            checks.integer("n_clones", n, 1, MAX_CLONES)
            yield draft, recording


def _stored(drafts: Sequence[Problem], path: Path | None) -> Sequence[Mapping[str, Any]]:
    """Give what a checkpoint says of each point, or nothing if it is for other models or biases."""
    points = stored_points(path) if path else []
    own = (describe_model(draft.model) | {"s": draft.s} for draft in drafts)
    fits = len(points) == len(drafts) and not any(map(first_difference, points, own))
    return points if fits else [{}] * len(drafts)


def _complete(
    draft: Problem,
    wanted: RecordingRequest,
    stored: Mapping[str, Any],
    request: Request,
    tick: Callable[[], None],
) -> Problem:
    """Add what takes work to find: the guide, the interval that suits it, and the recording.

    A checkpoint keeps the steering, and the default dynamics and times, that it began with. So
    it resumes even if a later release would choose others.
    """
    if not request.dynamics and stored.get("dynamics") in draft.model.dynamics_names:
        draft = dataclasses.replace(draft, dynamics=stored["dynamics"])
    if None in request.grid.t_obs and stored.get("t_obs") == _FORMER_T_OBS:
        draft = dataclasses.replace(draft, t_obs=_FORMER_T_OBS)
    threads, dt = request.executor.threads, draft.dt
    problem, suitable = request.guide.guided(draft, stored.get("steering"), threads, tick)
    if None in request.grid.dt:
        dt = stored.get("dt") or draft.model.description.whole_steps(min(dt, suitable or dt))
    recording = wanted.plan(draft.n_clones, count_intervals(draft.t_obs, dt), draft.selection)
    problem = dataclasses.replace(problem, dt=dt, recording=recording)
    if dt != draft.dt or draft.dynamics == STEERED:
        check_work(problem)
    if recording.n_paths:  # dynamics that cannot stop at a frame say so now, and not at the end
        row, duration = probe_states(problem.model)[0], problem.duration(0)
        offset = np.array([min(recording.frame_dt % dt, duration)])
        problem.schedule()(0).partway(row, 0, 0, duration, offset)
    return problem


def _assemble(
    problems: Sequence[Problem], records: Mapping[int, Record], n_runs: int, grid: Grid
) -> xr.Dataset:
    """Build the dataset. Runs that did not finish are NaN."""
    points, missing = [], {"psi": np.array(np.nan), "mean_rate": np.array(np.nan)}
    biases = list(itertools.chain(*grid.biases))
    for first in range(0, len(problems), n_runs):
        done = [i for i in range(first, first + n_runs) if i in records] or [first]
        runs = [records.get(i, missing) for i in done]
        bias = biases[first * len(biases) // len(problems)]
        points.append(label_point(point_dataset([problems[i] for i in done], runs), bias))
    joined = join(points, grid.axes)
    seeds = [str(problems[0].seed)] * joined.sizes["run"]
    joined = joined.assign_coords(run_seed=("run", seeds))  # also where a point has not finished
    return label(joined)
