"""Solve a chain at each bias, and answer only if the answer can be trusted."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ssepld import checks
from ssepld.compiled.blas import one_thread
from ssepld.compiled.jit import working_time
from ssepld.errors import ConvergenceWarning, SolverError
from ssepld.models.base import Floats, Model
from ssepld.models.capped import pressure_on, warn_of_pressure
from ssepld.models.jumping import MAX_STATES
from ssepld.models.local import Local
from ssepld.progress import Progress
from ssepld.theory.mps.chain import Chain, chain_of, local_terms_of
from ssepld.theory.mps.drawing import draw
from ssepld.theory.mps.ladder import Goal, Rung, Values
from ssepld.theory.mps.operator import Operator
from ssepld.theory.mps.race import OutOfTime, Race
from ssepld.theory.mps.symmetry import Symmetry
from ssepld.theory.mps.variance import NEAR_ZERO, natural_variance, variance

#: Seconds, and the tolerance, for the best value of a model that is to be refused anyway.
_GLANCE_SECONDS, _GLANCE_RTOL = 5.0, 1e-4
#: A mean rate, a variance or a profile is not given if its error is beyond this share of it.
_WORTHLESS = 0.05
#: States drawn from p_ave, to see whether they press against a cap.
_DRAWS = 256
#: Listing tries every move in every state, and is slow beyond this many tries.
_LISTED_MOVES = 15_000_000


class Solution(NamedTuple):
    values: Values
    errors: Values
    #: The rungs of the start that won, and its shares of p_ave by place and value.
    rungs: list[Rung]
    shares: Floats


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
) -> Solution:
    """Find the top eigenvectors at one bias, or raise SolverError."""
    if doubt := chain.sector.doubt:
        goal, seconds = Goal(max(goal.rtol, _GLANCE_RTOL)), min(seconds, _GLANCE_SECONDS)
    race = Race(Operator(chain.jumps, chain.sector.layers, s), goal, Symmetry(chain, s))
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
            if not errors.mean <= wanted.mean:
                checks.warn(
                    f"At s={s:g} psi is within rtol, but mean_rate is known only to "
                    f"±{errors.mean:.2g}, as mean_rate_err says. It converges slowly near a "
                    "transition, and on a ring.",
                    ConvergenceWarning,
                )
            return Solution(values, errors, race.field[0].rungs, race.field[0].shares)
    if race.shortage == "time":
        cause = f"It did not reach rtol={goal.rtol:g} in {seconds:g} s. Raise max_time or rtol"
    elif race.shortage:
        cause = f"Memory ran out before it reached rtol={goal.rtol:g}. Raise rtol"
    elif len(race.field) > 1:
        cause = "Two phases have the same ψ within its error. Move s a little, or change rtol"
    else:
        cause = f"The sweeps did not converge to rtol={goal.rtol:g}. Raise rtol"
    raise _refusal(f"{cause}, lower L, or use ssepld.estimate", s, values, errors)


def _variance(solution: Solution, rtol: float, tick: Callable[[], None]) -> tuple[float, float]:
    rung = solution.rungs[-1]._replace(errors=solution.errors)
    try:
        value, error = variance(rung, rtol, tick)
    except OutOfTime:
        value, error = math.nan, math.inf
    if error <= _WORTHLESS * max(abs(value), NEAR_ZERO * natural_variance(rung)):
        return max(value, 0.0), error
    checks.warn(
        f"At s={rung.state.operator.s:g} variance_rate did not converge, and is NaN. The other "
        "values stand. Lower rtol or raise max_time, or take differences of mean_rate.",
        ConvergenceWarning,
    )
    return math.nan, math.nan


def _profiles(chain: Chain, solution: Solution, s: float) -> dict[str, Any]:
    found, places = dict[str, Any](), np.argsort(chain.order)
    errors = np.broadcast_to(solution.errors.profiles, solution.values.profiles.shape)
    for end, profile, error in zip(("ave", "end"), solution.values.profiles, errors, strict=True):
        if (lost := ~(error <= _WORTHLESS * max(np.abs(profile).max(), 1 / len(profile)))).any():
            checks.warn(
                f"At s={s:g} occupancy_{end} did not converge at {lost.sum()} of {len(lost)} "
                "sites, and is NaN there. The other values stand. Lower L, or use ssepld.run.",
                ConvergenceWarning,
            )
            profile, error = np.where(lost, np.nan, [profile, error])
        found |= {f"occupancy_{end}": profile[places], f"occupancy_{end}_err": error[places]}
    return found


def _row(chain: Chain, solution: Solution, goal: Goal, tick: Callable[[], None]) -> dict[str, Any]:
    (psi, mean, _), (psi_err, mean_err, _), rungs, _ = solution
    s, (spread, spread_err) = rungs[-1].state.operator.s, _variance(solution, goal.rtol, tick)
    # ψ(0) = 0, so at a faint bias Taylor's series from s to 0 is sharper than rounding lets ψ be.
    series, series_err = -s * mean - s * s * spread / 2, abs(s) * mean_err + s * s * spread / 2
    if s == 0:
        psi = psi_err = 0.0
    elif series_err < psi_err and abs(series - psi) <= psi_err:
        psi, psi_err = series, series_err
    row = {"psi": psi, "psi_err": psi_err, "mean_rate": mean, "mean_rate_err": mean_err}
    row |= {"variance_rate": spread, "variance_rate_err": spread_err, "bond": rungs[-1].state.bond}
    return row | (_profiles(chain, solution, s) if goal.profiles else {})


def refusal(model: Model, finite_time: bool) -> str:
    """Say why this solver cannot take a problem, or give '' if it can try."""
    if finite_time:
        return "gives only the long-time limit, without t_obs"
    return "" if isinstance(model, Local) else "needs a lattice model with short-ranged moves"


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


def solve(
    model: Model,
    biases: list[float],
    rtol: float,
    profiles: bool,
    seconds: float,
    progress: Progress,
    rows: list[dict[str, Any]],
) -> None:
    """Add each bias's answers to ``rows``, which so keeps those that an error leaves finished."""
    goal = Goal(rtol, profiles)
    with one_thread(), np.errstate(all="ignore"):  # a NaN is never accepted
        chain, earlier, pressures = chain_of(model, progress.tick), list[Rung](), []
        for s in biases:
            deadline = _timer(seconds, progress.tick)
            solution = solve_at(chain, s, goal, earlier, seconds, progress.tick)
            progress((len(rows) + 0.6) / len(biases))
            rows.append(_row(chain, solution, goal, deadline))
            progress(len(rows) / len(biases))
            earlier = solution.rungs
            if chain.local.n_values > 2:
                states = chain.local.pack(
                    draw(earlier[-1].state, _DRAWS)[:, np.argsort(chain.order)]
                )
                pressures.append((s, pressure_on(model, states, np.full(_DRAWS, 1 / _DRAWS))))
    warn_of_pressure(pressures)
