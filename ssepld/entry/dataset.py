"""Turn the records of one point's runs into a dataset."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ssepld.cloning.collectors import sample_intervals
from ssepld.cloning.lines import frame_times
from ssepld.cloning.matching import functions_of
from ssepld.cloning.problem import Problem, Record, regular_times
from ssepld.entry.phases import missed_phase
from ssepld.errors import CollapseWarning
from ssepld.estimation.bounds import floor_of_run
from ssepld.models.discretised import recorded_step
from ssepld.models.functions.older import without_hashes
from ssepld.models.steerable import FittedSteering
from ssepld.names import COUNTER_DIMS
from ssepld.results import marks
from ssepld.results.covariance import with_covariance
from ssepld.results.schema import label, provenance, with_mark, with_model

_DIMS = {
    "psi": (),
    "mean_rate": (),
    "counter_rate": COUNTER_DIMS[:1],
    "counter_covariance": COUNTER_DIMS,
    "log_growth": ("time",),
    "ess": ("time",),
    "deleted": ("time",),
    "ancestors": ("time",),
    "lagged_rate": ("lag", "time"),
    "line_total": ("line",),
    "living_weight": ("sample_time", "sample"),
    "trajectory": ("path", "frame", "site"),
    "trajectory_total": ("path", "frame"),
    **dict.fromkeys(("clones_sent", "messages_sent", "bytes_sent"), ("rank", "to_rank")),
    **dict.fromkeys(("bytes_gathered", "seconds_dynamics", "seconds_selection"), ("rank",)),
    "seconds_communication": ("rank",),
}
_COUNTED_DIMS = ("line", "path", "site", "sample", "rank", "to_rank")


def _dims(name: str, ndim: int) -> tuple[str, ...]:
    if name in _DIMS:
        return _DIMS[name]
    leading = ("sample_time", "sample") if name.endswith("_living") else ("line", "time")
    return (*leading, "site")[:ndim]


def _variable(name: str, values: Any, n_intervals: int) -> xr.Variable:
    """Label the stacked runs. A record of only the last intervals is NaN before them."""
    variable = xr.Variable(("run", *_dims(name, values.ndim - 1)), values)
    missing = n_intervals - variable.sizes.get("time", n_intervals)
    return variable.pad(time=(missing, 0)) if missing else variable


def _observable_names(problem: Problem) -> dict[str, str]:
    increment = problem.model.description.increment_name
    names = {increment: f"{increment} in one interval", "weight": "weight Υ of one interval"}
    for name, observable in problem.recording.observables.items():
        names[name] = name if observable.long_name == "custom" else observable.long_name
    return names | {f"{name}_living": f"{text}, living clones" for name, text in names.items()}


def _setup_id(problem: Problem) -> float:
    model, guide = problem.model, problem.guide
    known = vars(problem) | dict(model.parameters)
    code = [identity.best for identity in functions_of(model, guide).values()]
    methods = problem.selection, problem.dynamics, guide.label if guide else ""
    others = model.name, repr(dict(model.parameters)), without_hashes(model.description.definition)
    stated = [known[name] for name in marks.STATED if name in known]
    return marks.setup_id(stated, problem.n_clones, *methods, *others, *code)


def _forbids_nothing(problem: Problem) -> bool:
    """Say whether the guide is of features that cannot hold clones back, and need no softening."""
    guide = problem.guide
    if not (guide and guide.label == "auto" and isinstance(guide.steering, FittedSteering)):
        return False
    return not guide.steering.features.settings(problem.s).first_softening


def point_dataset(problems: Sequence[Problem], records: Sequence[Record]) -> xr.Dataset:
    """Join independent runs of the same parameters along the dimension ``run``."""
    problem, recording = problems[0], problems[0].recording
    times = regular_times(problem.t_obs, problem.dt)
    shared = [name for name in records[0] if all(name in record for record in records)]
    shared = [name for name in shared if name != "pressure"]  # it only warns
    data = xr.Dataset(
        {
            name: _variable(name, np.stack([r[name] for r in records]), problem.n_intervals)
            for name in shared
        }
    )
    floor = floor_of_run(problem.model, problem.s, problem.t_obs)
    data["psi_floor"] = ("run", np.where(np.isfinite(data["psi"].values), floor, np.nan))
    missed = [missed_phase(*each) is not None for each in zip(problems, records, strict=True)]
    if any(missed):
        data["missed_phase"] = ("run", np.array(missed, float))
    data["run_id"] = ("run", [marks.run_id(each.key) for each in problems])
    data["setup_id"] = ("run", [_setup_id(problem)] * len(problems))
    axes = {
        "run": [each.run for each in problems],
        "time": times[1:],
        "sample_time": times[1:][sample_intervals(problem)],
        "lag": list(recording.lags),
        "frame": frame_times(problem) if recording.n_paths else [],
        **{dim: np.arange(data.sizes.get(dim, 0)) for dim in _COUNTED_DIMS},
    }
    data = data.assign_coords({dim: axis for dim, axis in axes.items() if dim in data.dims})
    data = data.assign_coords(
        {name: getattr(problem, name) for name in ("s", "n_clones", "t_obs", "dt", "selection")}
    )
    data = data.assign_coords(recorded_step(problem.model, problem.schedule, problem.duration(0)))
    data.attrs = provenance(
        "run",
        problem.model,
        seed=str(problem.seed),
        dynamics=problem.dynamics,
        guide=problem.guide.label if problem.guide else "none",
        increment=problem.model.description.increment_name,
        slow_observables=" ".join(problem.model.description.slow_observables),
    )
    if _forbids_nothing(problem):
        data.attrs["guide_forbids_nothing"] = 1
    if recording.n_lines:
        data = data.assign_coords(lines_from=times[problem.n_intervals - recording.window])
    if "counter_covariance" in data:
        data = with_covariance(data.rename(counter_covariance="clone_covariance"))
    data = with_mark(data, problem.model)
    return label(with_model(data, problem.model), _observable_names(problem))


def describe_thinning(problems: Sequence[Problem]) -> str:
    """Say what the records leave out, in the most thinned of these runs."""
    worst = min(problems, key=lambda p: (p.recording.window / p.n_intervals, -p.n_clones))
    kept = worst.recording
    if not kept.n_lines:
        return "No lines or living clones were recorded."
    return (
        f"Lines follow {kept.n_lines:,} of {worst.n_clones:,} final clones, over the last "
        f"{kept.window:,} of {worst.n_intervals:,} intervals. {kept.n_living:,} living clones were "
        f"sampled at {len(sample_intervals(worst)):,} times. The estimates, the count of ancestors "
        "and the lagged rates use every clone."
    )


def warn_of_collapse(problems: Sequence[Problem], records: Sequence[Record]) -> None:
    """Warn once if, in any run, a handful of clones ever held nearly all of the weight."""

    def health(case: tuple[Problem, Record]) -> float:
        n = case[0].n_clones
        return float(case[1]["ess"].min()) / max(min(n / 100, 100), min(n / 8, 2))

    problem, record = worst = min(zip(problems, records, strict=True), key=health)
    if health(worst) < 1:
        guide = "a gentler guide" if problem.guide else "a guide"
        warnings.warn(
            f"The population collapsed at s={problem.s:.4g}: its effective size fell to "
            f"{record['ess'].min():.1f} of {problem.n_clones:,} clones, so the result is biased. "
            f"Shorten dt (try {problem.dt / 5:.2g}), raise n_clones, or use {guide}.",
            CollapseWarning,
            stacklevel=5,
        )
