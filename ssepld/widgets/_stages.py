"""The explorer's runs: a quick look, a draft, and then the run that the controls ask for."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import xarray as xr

from ssepld import analysis
from ssepld.entry.run import run
from ssepld.models.base import Model
from ssepld.widgets._systems import Rings
from ssepld.widgets._worker import Report

_FRAMES = 400
_LINES = 32
_WORTH_THREADS = 5000  # clones; below this, more threads only take time from the page
#: Steered clones are nearly independent, so a draft needs only this many sites in all of them.
_STEERED_SITES = 12_000
_NAMES = ("n_clones", "t_obs", "dt", "n_runs", "selection", "guide", "dynamics", "seed")


@dataclasses.dataclass(frozen=True)
class Stage:
    """The arguments of one call of ``run``."""

    system: Rings
    model: Model
    bias: float
    n_clones: int
    t_obs: float
    dt: float | None
    n_runs: int
    selection: str
    guide: str | None
    dynamics: str | None
    seed: int
    #: Replaying lines is much of a small run's cost. One is enough for a kymograph alone.
    n_lines: int = _LINES

    @property
    def method(self) -> str:
        return "steered" if self.dynamics else "guided" if self.guide else "plain"

    @property
    def arguments(self) -> dict[str, Any]:
        given = {name: value for name in _NAMES if (value := getattr(self, name)) is not None}
        if self.n_lines > 1:
            given["observe"] = [*self.system.observables]
        frames = _FRAMES if self.n_lines == _LINES else _FRAMES // 2
        record = {"n_lines": self.n_lines, "frame_dt": self.whole(self.t_obs / frames)}
        return {self.system.bias: self.bias, **given, **record}

    @property
    def call(self) -> str:
        """The Python expression that gives this stage's result."""
        keywords = (f"{k}={v!r}".removesuffix(".0") for k, v in self.arguments.items())
        built_in = self.model.description.built_in == self.model.name
        model = f"ssepld.{self.model!r}" if built_in else "model"
        return f"ssepld.run({model}, {', '.join(keywords)})"

    def run(self, report: Report, cluster: Any = None) -> Outcome:
        heavy = self.n_clones >= _WORTH_THREADS or (self.dynamics and self.sites > 100)
        threads = None if cluster is not None or heavy else 1
        where: dict[str, Any] = {"threads": threads, "cluster": cluster, "progress": report}
        return Outcome(run(self.model, **self.arguments, **where), self.system)

    @property
    def sites(self) -> int:
        return int(self.model.parameters.get("L", 1))

    @property
    def few_steered_clones(self) -> int:
        return int(np.clip(_STEERED_SITES // self.sites, 16, 100))

    def whole(self, time: float) -> float:
        """Round a time of our own choosing to the model's steps, if it has any."""
        return self.model.description.whole_steps(time)

    def reference(self, dt: float) -> Stage:
        """Give a cheap steered run, to find the p_ave that this one may have missed."""
        t_obs = self.whole(3 * self.system.time_unit(self.model))
        n_clones = int(np.clip(self.few_steered_clones // 2, 32, 48))
        sizes: dict[str, Any] = {"n_clones": n_clones, "t_obs": t_obs, "dt": dt, "n_runs": 2}
        return dataclasses.replace(self, **sizes, selection="eq", guide=None, dynamics="steered")


def plan(system: Rings, settings: dict[str, Any]) -> dict[str, Stage]:
    """Give the stages for these settings. One that is as costly as the last is left out."""
    model, bias, steered = system.model(settings), settings[system.bias], settings["dynamics"]
    unit, dt = system.time_unit(model), settings["dt"]
    chosen = {name: settings[name] for name in _NAMES}
    chosen["t_obs"] = settings["t_obs"] or model.description.whole_steps(4 * unit)
    if steered:
        chosen |= {"dt": dt or system.steered_dt(model, bias), "guide": None}
    final = Stage(system, model, bias, **chosen)

    def lesser(clones: int, time: float, runs: int, **changes: Any) -> Stage:
        sizes: Any = {"n_clones": clones, "t_obs": final.whole(time), "n_runs": runs}
        return dataclasses.replace(
            final, **{k: min(v, chosen[k]) for k, v in sizes.items()} | changes
        )

    # Fitting a guide takes longer than the first picture may.
    brief = min(2 * unit / 5, 1000, 100 * (dt or math.inf))
    ample = (12 if final.sites <= 100 else 6) * unit / 5
    stages = {
        "glimpse": lesser(200, brief, 1, guide=None, dynamics=None, dt=dt, n_lines=1),
        "draft": lesser(final.few_steered_clones, ample, 2, n_lines=_LINES // 2)
        if steered
        else lesser(100, min(6 * unit / 5, 6000), 2),
    }
    lighter = {
        name: each
        for name, each in stages.items()
        if dataclasses.replace(each, n_lines=_LINES) != final
    }
    return lighter | {"final": final}


class Outcome:
    """A result, with what the explorer shows of it."""

    def __init__(self, result: xr.Dataset, system: Rings) -> None:
        self.result, self.nbytes, self._system = result, result.nbytes, system
        self._distributions: dict[str, xr.Dataset] = {}

    def distributions(self, observable: str) -> xr.Dataset:
        if observable not in self._distributions:
            self._distributions[observable] = analysis.distributions(self.result, observable)
        return self._distributions[observable]

    @functools.cached_property
    def diagnosis(self) -> analysis.Diagnosis:
        return analysis.diagnose(self.result)

    @functools.cached_property
    def rate(self) -> tuple[float, float]:
        """The long-time mean rate and its error, or the plain mean of a run too short for that."""
        name = self._system.rate
        found = analysis.fixed_lag(self.result) if "lagged_rate" in self.result else None
        if found is None or not np.isfinite(found[name]):
            found = analysis.summary(self.result)
        return float(found[name]), float(found[f"{name}_err"])

    @functools.cached_property
    def psi(self) -> tuple[float, float]:
        found, name = analysis.plateau(self.result), self._system.psi
        return float(found[name]), float(found[f"{name}_err"])
