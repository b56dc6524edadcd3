"""The arguments of ``run`` and ``sweep``, checked and typed, before any work is done."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ssepld import checks
from ssepld.cloning.problem import SELECTIONS, STEERED
from ssepld.entry.execute import Executor
from ssepld.entry.guides import GuideRequest
from ssepld.entry.recording import RecordingRequest
from ssepld.errors import InputError
from ssepld.models.base import Model
from ssepld.models.biases import BiasPoint, read_biases

MAX_RUNS = 10**5


@dataclass(frozen=True)
class Grid:
    """The points to run: every combination of these values."""

    models: Sequence[Model]
    #: The biases, for each model.
    biases: Sequence[Sequence[BiasPoint]]
    n_clones: Sequence[int]
    #: In these two, None stands for the default.
    t_obs: Sequence[float | None]
    dt: Sequence[float | None]
    selection: Sequence[str]
    #: The parameters that were given as sequences, which become dimensions.
    axes: Mapping[str, Sequence[Any]]


def _read_times(name: str, given: Any) -> list[float | None]:
    times = checks.each(name, given, lambda n, v: None if v is None else checks.positive(n, v))
    if checks.is_sequence(given) and None in times and (len(times) > 1 or name == "t_obs"):
        raise InputError(f"{name} lists None beside numbers. List numbers only, or leave it out.")
    return times


def read_grid(
    models: Sequence[Model],
    L: Any,
    lam: Any,
    s: Any,
    n_clones: Any,
    t_obs: Any,
    dt: Any,
    selection: Any,
) -> Grid:
    """Check the parameters that may be sequences. ``L`` is what the models were made from."""
    biases = [read_biases(model, lam, s) for model in models]
    clones = checks.each("n_clones", n_clones, checks.integer)
    times = _read_times("t_obs", t_obs)
    intervals = _read_times("dt", dt)
    methods = checks.each("selection", selection, lambda n, v: checks.choice(n, v, SELECTIONS))
    every: dict[str, tuple[Any, Sequence[Any]]] = {
        "L": (L, [model.parameters.get("L") for model in models]),
        **{name: (values, values) for name, values in biases[0].axes.items()},
        "n_clones": (n_clones, clones),
        "t_obs": (t_obs, times),
        "dt": (dt, intervals),
        "selection": (selection, methods),
    }
    axes = {name: values for name, (given, values) in every.items() if checks.is_sequence(given)}
    points = [each.points for each in biases]
    return Grid(models, points, clones, times, intervals, methods, axes)


@dataclass(frozen=True)
class Request:
    """All that one call asks for."""

    grid: Grid
    executor: Executor
    n_runs: int
    seed: int
    guide: GuideRequest
    #: None stands for each model's default.
    dynamics: str | None
    #: One entry for each model of the grid.
    recordings: Sequence[RecordingRequest]


def read_request(
    grid: Grid,
    executor: Executor,
    n_runs: Any,
    seed: Any,
    dynamics: Any,
    guide: Any,
    observe: Any,
    n_lines: Any,
    frame_dt: Any,
    n_paths: Any,
) -> Request:
    """Check the arguments that all points share."""
    for first, *_ in grid.biases if dynamics is not None else ():
        dynamics = checks.choice("dynamics", dynamics, (*first.model.dynamics_names, STEERED))
    return Request(
        grid,
        executor,
        checks.integer("n_runs", n_runs, 1, MAX_RUNS),
        executor.choose_seed(seed),
        GuideRequest(guide),
        dynamics,
        [RecordingRequest(model, observe, n_lines, frame_dt, n_paths) for model in grid.models],
    )
