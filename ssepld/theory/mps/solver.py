"""Solve a chain at each bias, and answer only if the answer can be trusted."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssepld.compiled.blas import one_thread
from ssepld.compiled.jit import working_time
from ssepld.errors import ConvergenceWarning, SolverError
from ssepld.models.base import Floats, Model
from ssepld.models.capped import pressure_on
from ssepld.models.jumping import MAX_STATES
from ssepld.models.local import Local
from ssepld.theory.mps.chain import Chain, chain_of, local_terms_of
from ssepld.theory.mps.drawing import draw
from ssepld.theory.mps.ladder import Goal, Rung, Values
from ssepld.theory.mps.operator import Operator
from ssepld.theory.mps.race import OutOfTime, Race
from ssepld.theory.mps.symmetry import Symmetry
from ssepld.theory.mps.variance import NEAR_ZERO, natural_variance, variance
from ssepld.theory.solver import Question, Report, Row, Solver

#: Seconds, and the tolerance, for the best value of a model that is to be refused anyway.
_GLANCE_SECONDS, _GLANCE_RTOL = 5.0, 1e-4
#: A mean rate, a variance or a profile is not given if its error is beyond this share of it.
_WORTHLESS = 0.05
#: States drawn from p_ave, to see whether they press against a cap.
_DRAWS = 256
#: Listing tries every move in every state, and is slow beyond this many tries.
_LISTED_MOVES = 15_000_000
#: Bytes of solved states that are kept, for further biases to start from.
_KEPT_BYTES = 200_000_000
#: On the progress bar: the race's share of a bias, and each later sweep's share of what is left.
_RACE_SHARE, _SWEEP_SHARE = 0.7, 0.2


class Solution(NamedTuple):
    values: Values
    errors: Values
    #: The rungs of the start that won, and its shares of p_ave by place and value.
    rungs: list[Rung]
    shares: Floats
    #: Whether the mean rate is within the tolerance too.
    has_mean: bool


class _Meter:
    """Follows the work at one bias: first the race, and then the sweeps for the variance."""

    def __init__(self, report: Report) -> None:
        self._report, self._share = report, 0.0

    def tick(self) -> None:
        self._report(self._share)

    def raced(self, share: float) -> None:
        self._share = max(self._share, _RACE_SHARE * share)

    def varied(self) -> None:
        self._share += _SWEEP_SHARE * (1 - self._share)


def _timer(seconds: float, tick: Callable[[], None]) -> Callable[[], None]:
    deadline = working_time() + seconds

    def check() -> None:
        tick()
        if working_time() > deadline:
            raise OutOfTime

    return check


def _refusal(cause: str, s: float, values: Values, errors: Values) -> SolverError:
    best = {"psi": values.psi, "psi_err": errors.psi}
    best |= {"mean_rate": values.mean, "mean_rate_err": errors.mean}
    text = (
        f"The best values found are psi = {values.psi:.10g} ± {errors.psi:.2g} and "
        f"mean_rate = {values.mean:.8g} ± {errors.mean:.2g}."
    )
    error = SolverError(
        f"No exact answer at s={s:g}. {cause}. {text * math.isfinite(values.psi)}".strip()
    )
    error.best = {name: float(value) for name, value in best.items()}
    return error


def solve_at(
    chain: Chain,
    s: float,
    goal: Goal,
    earlier: list[Rung],
    seconds: float,
    tick: Callable[[], None],
    report: Report = lambda share: None,
) -> Solution:
    """Find the top eigenvectors at one bias, or raise SolverError."""
    if doubt := chain.sector.doubt:
        goal, seconds = Goal(max(goal.rtol, _GLANCE_RTOL)), min(seconds, _GLANCE_SECONDS)
    race = Race(Operator(chain.jumps, chain.sector.layers, s), goal, Symmetry(chain, s), report)
    race.run(earlier, seconds, _timer(seconds, tick))
    values, errors = race.result()
    if doubt:
        raise _refusal(
            f"{doubt}. What follows is for the states that one start reaches", s, values, errors
        )
    if race.field and math.isfinite(errors.psi + errors.mean):
        wanted = race.field[0].tolerances(*values[:2])
        sound = errors.psi <= wanted.psi and errors.mean <= wanted.mean * max(
            1, _WORTHLESS / goal.rtol
        )
        if sound and not race.has_untried_starts:
            leader, has_mean = race.field[0], errors.mean <= wanted.mean
            return Solution(values, errors, leader.rungs, leader.shares, has_mean)
    if race.shortage == "time":
        cause = f"It did not reach rtol={goal.rtol:g} in {seconds:g} s. Raise max_time or rtol"
    elif race.shortage:
        cause = f"Memory ran out before it reached rtol={goal.rtol:g}. Raise rtol"
    elif len(race.field) > 1:
        cause = "Two phases have the same ψ within its error. Move s a little, or change rtol"
    else:
        cause = f"The sweeps did not converge to rtol={goal.rtol:g}. Raise rtol"
    raise _refusal(f"{cause}, lower L, or use ssepld.estimate", s, values, errors)


def is_needed(model: Model) -> bool:
    """Say whether a model is a chain whose states are too many to list."""
    if not isinstance(model, Local):
        return False
    try:
        local = local_terms_of(model)
        log_most = math.log(min(MAX_STATES, _LISTED_MOVES / len(local.terms)))
        if local.n_sites * math.log(local.n_values) <= log_most:
            return False
        return chain_of(model).sector.log_size > log_most
    except SolverError:
        return False


class MatrixProducts(Solver):
    gives_profiles = struggles_at_ties = True
    volunteers = staticmethod(is_needed)

    def __init__(self, model: Model, question: Question) -> None:
        super().__init__(model, question)
        #: The last two rungs at each bias that was solved, the oldest first.
        self._solved: dict[float, list[Rung]] = {}

    @staticmethod
    def refusal(model: Model, question: Question) -> str:
        if question.times is not None:
            return "gives only the long-time limit, without t_obs"
        return "" if isinstance(model, Local) else "needs a lattice model with short-ranged moves"

    def at(self, s: float, report: Report) -> Row:
        question, meter = self.question, _Meter(report)
        with one_thread(), np.errstate(all="ignore"):  # a NaN is never accepted
            chain, goal = chain_of(self.model, meter.tick), Goal(question.rtol, question.profiles)
            deadline = _timer(question.max_time, meter.tick)
            nearest = min(self._solved, key=lambda other: abs(other - s), default=math.nan)
            earlier = self._solved.get(nearest, [])
            solution = solve_at(chain, s, goal, earlier, question.max_time, meter.tick, meter.raced)
            row = self._cumulants(solution, s, self._variance(solution, s, deadline, meter.varied))
            if goal.profiles:
                row |= self._profiles(chain, solution, s)
            if chain.local.n_values > 2:
                values = draw(solution.rungs[-1].state, _DRAWS)[:, np.argsort(chain.order)]
                states, weights = chain.local.pack(values), np.full(_DRAWS, 1 / _DRAWS)
                self.pressures.append((s, pressure_on(self.model, states, weights)))
        self._keep(s, solution.rungs[-2:])
        return row

    def _keep(self, s: float, rungs: list[Rung]) -> None:
        self._solved[s] = rungs
        size = sum(rung.state.n_bytes + rung.state.operator.n_bytes for rung in rungs)
        for oldest in list(self._solved)[: -max(1, _KEPT_BYTES // size)]:
            del self._solved[oldest]

    def _bend(self, rung: Rung) -> float:
        """Give the least change of the bias known to alter the mean rate by its own size."""
        s, mean = rung.state.operator.s, rung.values.mean
        others = ((at, rungs[-1].values.mean) for at, rungs in self._solved.items() if at != s)
        return min(
            (abs(at - s) * max(abs(x), abs(mean)) / abs(x - mean) for at, x in others if x != mean),
            default=math.inf,
        )

    def _variance(
        self, solution: Solution, s: float, tick: Callable[[], None], swept: Callable[[], None]
    ) -> tuple[float, float]:
        rung = solution.rungs[-1]._replace(errors=solution.errors)
        try:
            value, error = variance(rung, self.question.rtol, self._bend(rung), tick, swept)
        except OutOfTime:
            value, error = math.nan, math.inf
        if error <= _WORTHLESS * max(abs(value), NEAR_ZERO * natural_variance(rung)):
            return max(value, 0.0), error
        self.remark(
            s,
            "At s={s} variance_rate did not converge, and is NaN. The other values stand. "
            "Lower rtol or raise max_time, or take differences of mean_rate.",
            ConvergenceWarning,
        )
        return math.nan, math.nan

    def _cumulants(self, solution: Solution, s: float, second: tuple[float, float]) -> Row:
        (psi, mean, _), (psi_err, mean_err, _) = solution.values, solution.errors
        spread, spread_err = second
        if not solution.has_mean:
            self.remark(
                s,
                "At s={s} psi is within rtol, but mean_rate is known only as well as mean_rate_err "
                "says. It converges slowly near a transition, and on a ring.",
                ConvergenceWarning,
            )
        # ψ(0) = 0, so at a faint bias Taylor's series from s to 0 is sharper than ψ's rounding.
        series, series_err = -s * mean - s * s * spread / 2, abs(s) * mean_err + s * s * spread / 2
        if s == 0:
            psi = psi_err = 0.0
        elif series_err < psi_err and abs(series - psi) <= psi_err:
            psi, psi_err = series, series_err
        row = {"psi": psi, "psi_err": psi_err, "mean_rate": mean, "mean_rate_err": mean_err}
        row |= {"variance_rate": spread, "variance_rate_err": spread_err}
        return row | {"bond": solution.rungs[-1].state.bond}

    def _profiles(self, chain: Chain, solution: Solution, s: float) -> Row:
        found, places, profiles = Row(), np.argsort(chain.order), solution.values.profiles
        errors = np.broadcast_to(solution.errors.profiles, profiles.shape)
        for end, profile, error in zip(("ave", "end"), profiles, errors, strict=True):
            lost = ~(error <= _WORTHLESS * max(np.abs(profile).max(), 1 / len(profile)))
            if lost.any():
                self.remark(
                    s,
                    f"At s={{s}} occupancy_{end} did not converge at {lost.sum()} of {len(lost)} "
                    "sites, and is NaN there. The other values stand. Lower L, or use ssepld.run.",
                    ConvergenceWarning,
                )
                profile, error = np.where(lost, np.nan, [profile, error])
            found |= {f"occupancy_{end}": profile[places], f"occupancy_{end}_err": error[places]}
        return found
