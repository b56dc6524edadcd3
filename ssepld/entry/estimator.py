"""The searches of one call, each of which starts from what its neighbours have found."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ssepld.entry.execute import Executor
from ssepld.errors import InputError
from ssepld.estimation import advice, inverse, settings
from ssepld.estimation.answer import answer_of
from ssepld.estimation.evidence import BURN_IN_LAGS, RUN_LAGS, Measured
from ssepld.estimation.findings import Findings
from ssepld.estimation.fits import Fits
from ssepld.estimation.goal import Goal
from ssepld.estimation.search import Search
from ssepld.estimation.unaided import unchecked
from ssepld.models.base import Guide, Model
from ssepld.models.steerable import features_of
from ssepld.names import LONG_NAMES
from ssepld.results.schema import label, provenance, with_mark, with_model

Report = Callable[[float], None]

_NAMES = {
    "n_runs": "independent runs at the larger population",
    "burn_in": "time left out at the start of each run",
    "lag_time": "lag of the fixed-lag estimator",
    "relaxation_time": "relaxation time τ, from the fits and from trial runs",
    "seconds": "wall-clock seconds taken",
    "target_rate": "mean rate that was asked for",
    "rate_function": "rate function I",
    **{
        f"{name}_bias": f"population bias removed from the {LONG_NAMES[name]}"
        for name in ("psi", "mean_rate", "phi", "k")
    },
}
_DIMS = {"counter_rate": ("counter",), "counter_covariance": ("counter", "other_counter")}


@dataclass
class Outcome:
    """One point of a result. It can be read whenever its work stops."""

    searches: list[Search] = dataclasses.field(default_factory=list)
    #: The mean rate that is sought, if the bias was not given.
    target: float | None = None
    #: Why that has not been reached.
    fault: str = ""

    @property
    def seconds(self) -> float:
        return sum(search.seconds for search in self.searches)


class Estimator:
    """The checked arguments of ``estimate``, and all that has been found with them."""

    def __init__(
        self,
        model: Model,
        goal: Goal,
        max_time: float,
        seed: int,
        executor: Executor,
        own_guide: Guide | None = None,
    ) -> None:
        self.model, self.goal, self.max_time, self.seed = model, goal, max_time, seed
        self._executor, self._own_guide = executor, own_guide
        self.guide_label = (
            own_guide.label if own_guide else "auto" if features_of(model) else "none"
        )
        #: By bias, in the order in which they were asked for.
        self.findings: dict[float, Findings] = {}

    def findings_at(self, s: float) -> Findings:
        if s not in self.findings:
            self.model.dynamics(self.model.dynamics_names[0], s)  # it refuses too large a bias
            self.findings[s] = Findings(
                Fits(self.model, s, self.seed, settings.in_force()), self.goal
            )
        return self.findings[s]

    def search(self, outcome: Outcome, s: float, report: Report, goal: Goal | None = None) -> None:
        """Go on at one bias, in the time that the outcome has left."""
        findings = self.findings_at(s)
        findings.goal = goal or self.goal
        left = max(self.max_time - outcome.seconds, 1e-9)
        left = min(left, inverse.ROUGH_TIME * self.max_time) if findings.goal.is_rough else left
        how = self._own_guide, left, self._executor, report
        outcome.searches.append(Search(findings, *how, self.findings.values()))
        outcome.searches[-1].run()

    def _points(self) -> list[inverse.Point]:
        points = []
        for each in self.findings.values():
            if each.current or each.runaway:
                is_sound = (verdict := each.verdict).imprecise or not verdict.fault
                answer, is_rough = answer_of(each), each.goal.is_rough
                points.append(inverse.Point(each.fits.s, answer, is_sound, is_rough))
        return points

    def seek(self, outcome: Outcome, report: Report) -> None:
        """Search for the bias that gives the outcome's target."""
        target = outcome.target
        assert target is not None
        loose = dataclasses.replace(self.goal, rtol=max(self.goal.rtol, inverse.ROUGH))
        loose = dataclasses.replace(loose, atol=loose.room(target))
        rough = dataclasses.replace(loose, is_rough=True)

        def shown(fraction: float) -> None:
            """The number of steps is not known, so each takes a share of what is left."""
            report(1 - 0.7 ** (len(outcome.searches) - 1 + fraction))

        outcome.fault, refined = "no bias had come close to it. Raise max_time", None
        if not self._points():
            self.search(outcome, 0.0, shown, rough)
        if not self._points():  # even its fit needs more time
            self.search(outcome, 0.0, shown)
        while (points := self._points()) and len(outcome.searches) < inverse.MOST_STEPS:
            best = inverse.nearest(points, target)
            close = inverse.is_close(best, target, self.goal)
            doubtful = None if close else inverse.to_confirm(points, target)
            fault = "" if close or doubtful else inverse.dead_end(points, target)
            if (close and best.s == refined) or (fault and outcome.searches):
                outcome.fault = fault
                return
            if outcome.seconds > self.max_time:
                return
            if close or fault:
                s, goal = best.s, self.goal if close else loose
            elif doubtful:
                s, goal = doubtful.s, loose
            else:
                s, goal = inverse.next_bias(points, target), rough
            try:
                self.search(outcome, s, shown, goal)
            except InputError as error:
                outcome.fault = f"the search for it ended at s={s:.4g}. {str(error).rstrip('.')}"
                if not outcome.searches:
                    self.search(outcome, best.s, shown, rough)
                return
            refined = s if close else None

    def at(self, s: float, report: Report) -> tuple[xr.Dataset, str]:
        """Give the dataset of one bias, and why it did not converge, if it did not."""
        self.search(outcome := Outcome(), s, report)
        return self.dataset(outcome), self.warning(outcome, f"s={s:g}")

    def warning(self, outcome: Outcome, where: str) -> str:
        if outcome.fault:
            return f"No bias was found for {where}: {outcome.fault}."
        search = outcome.searches[-1]
        if not search.findings.verdict.fault:
            return ""
        return advice.why_not_converged(where, search, self.max_time)

    def _values(self, outcome: Outcome) -> dict[str, Measured]:
        findings = outcome.searches[-1].findings
        point = inverse.Point(findings.fits.s, answer_of(findings))
        if outcome.target is None:
            return point.values
        if outcome.fault:
            return inverse.between(self._points() or [point], outcome.target)
        return inverse.at_target(point, self._points(), outcome.target)

    def dataset(self, outcome: Outcome) -> xr.Dataset:
        search, data = outcome.searches[-1], dict[str, Any]()
        findings, stage, timing = search.findings, search.findings.best, search.findings.timing
        for name, each in self._values(outcome).items():
            dims = _DIMS.get(name, ("site",) * np.ndim(each.value))
            data |= {name: (dims, each.value), f"{name}_err": (dims, each.error)}
        chosen = "psi_bias", "mean_rate_bias", "t_obs", "dt", "burn_in", "lag_time"
        data |= dict.fromkeys(chosen, math.nan)
        if stage and (evidence := stage.evidence):
            data |= {
                "psi_bias": evidence.psi.bias.value,
                "mean_rate_bias": evidence.rate.bias.value,
            }
            data |= {"t_obs": RUN_LAGS * stage.lag_time, "dt": stage.dt}
            data |= {"burn_in": BURN_IN_LAGS * stage.lag_time, "lag_time": stage.lag_time}
        data |= {
            "converged": not (outcome.fault or findings.verdict.fault),
            "n_clones": stage.n_clones if stage else 0,
            "n_runs": len(stage.pairs) if stage else 0,
            "relaxation_time": timing.relaxation_time if timing else math.nan,
            "seconds": outcome.seconds,
            **search.recorded_step(),
        }
        coords = {"s": data.pop("s", findings.fits.s)}
        coords |= {} if outcome.target is None else {"target_rate": outcome.target}
        dataset = xr.Dataset(data, coords, self._attrs())
        axes = {"site": np.arange(dataset.sizes.get("site", 0))}
        axes |= dict.fromkeys(_DIMS["counter_covariance"], np.array(findings.counters))
        dataset = dataset.assign_coords({dim: axes[str(dim)] for dim in dataset.dims})
        names = {
            f"{name}_ave": f"{name if each.long_name == 'custom' else each.long_name}, under p_ave"
            for name, each in self.goal.observables.items()
        }
        return label(with_mark(with_model(dataset, self.model), self.model), _NAMES | names)

    def _attrs(self) -> dict[str, Any]:
        attrs = provenance("estimate", self.model, seed=str(self.seed), rtol=self.goal.rtol)
        attrs |= {"max_time": self.max_time, "guide": self.guide_label}
        attrs |= {"atol": self.goal.atol} if self.goal.atol else {}
        return attrs | ({"unchecked": skipped} if (skipped := unchecked(self.model)) else {})
