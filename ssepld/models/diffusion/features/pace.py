"""Choose the step from what the equation does in some states, whatever its units are."""

from __future__ import annotations

import math

import numpy as np

from ssepld.models.base import Floats, Runaway
from ssepld.models.diffusion.kernels.equation import Equation
from ssepld.models.diffusion.kernels.heun import Steps
from ssepld.models.diffusion.kernels.local import Steer

#: The step in units of the fastest relaxation time. A variance is then wrong by under 1%.
_STIFF_STEP = 0.16
#: The step suits this share of the states. The rest have a tenfold margin before it is unstable.
_SUITED = 0.9
#: States that are looked at, and powers of the Jacobian that are left out and that are measured.
_STATES, _SETTLING, _MEASURED = 48, 2, 6
#: Shares of a period that the drift, and that the noise, may cover in a step.
_PERIOD_BY_DRIFT, _PERIOD_BY_NOISE = 1 / 32, 1 / 12
#: The mean square of the relative change of σ in a step.
_NOISE_CHANGE = 0.03
#: The mean square change of a function in a step, as a share of its variance, ...
_FUNCTION_CHANGE = 0.4
#: ... for which the step is shortened by no more than this factor, since a jump would ask too much.
_MOST_FOR_FUNCTIONS = 8.0


def stepped(
    equation: Equation, steer: Steer | None, states: Floats, steps: Steps, key: int
) -> tuple[Floats, Floats]:
    """Give the states after some steps, and what they added to A. What fails becomes NaN."""
    moved, (log_weights, gains) = states.copy(), np.empty((2, len(states)))
    how = steer or equation.unsteered(0.0), steer is not None, steps
    try:
        equation.evolve(*how, moved, np.arange(len(states)), key, log_weights, gains)
    except Runaway:
        return np.full_like(states, np.nan), np.full_like(gains, np.nan)
    return moved, gains


def _velocity(equation: Equation, steer: Steer | None, states: Floats, step: float) -> Floats:
    if steer is None:
        return equation.drift(states)
    try:
        return equation.inspect(steer._replace(divergence=0.0), states, step).local.velocity.T
    except Runaway:
        return equation.drift(states)


def _rms(values: Floats) -> Floats:
    return np.sqrt(np.mean(values**2, axis=0))


def _stiffness(
    equation: Equation, steer: Steer | None, states: Floats, moves: Floats, step: float
) -> float:
    """Give the size of the Jacobian's largest eigenvalue, by differences as wide as a step."""
    reach, here = _rms(moves), _velocity(equation, steer, states, step)
    per_reach = np.where(reach > 0, 1 / reach, 0.0)
    direction, logs = np.random.default_rng(0).normal(size=states.shape), np.zeros(len(states))
    for power in range(_SETTLING + _MEASURED):
        change = _velocity(equation, steer, states + reach * direction, step) - here
        size = _rms((change := np.nan_to_num(change * per_reach, posinf=0.0, neginf=0.0)).T)
        logs += np.log(size) if power >= _SETTLING else 0.0
        direction = np.where(size[:, None] > 0, change / size[:, None], direction)
    rates = np.exp(logs / _MEASURED)
    # A wall or a kink may be felt in only a few states, and only from one side.
    return max(float(np.quantile(rates, _SUITED)), float(rates.max()) / 8)


@np.errstate(all="ignore")
def stable_step(
    equation: Equation, steer: Steer | None, states: Floats, step: float, heat: float = 1.0
) -> float:
    """Give a step that follows the motion, by trying this one. It is infinite if all do."""
    states = states[:: 1 + (len(states) - 1) // _STATES]
    ends = stepped(equation, steer, states, Steps(step, 0, 1, 1, heat), 0)[0]
    if not (kept := np.isfinite(ends).all(axis=1)).any():
        return step / 16
    states, ends = states[kept], ends[kept]
    carried = step * _velocity(equation, steer, states, step)
    kicks = equation.apart(ends, states + carried)
    limits = [_STIFF_STEP / np.float64(_stiffness(equation, steer, states, carried + kicks, step))]
    if (turning := equation.periods > 0).any():
        periods = equation.periods[turning]
        limits += list(step * _PERIOD_BY_DRIFT * periods / _rms(carried)[turning])
        limits += list(step * (_PERIOD_BY_NOISE * periods / _rms(kicks)[turning]) ** 2)
    if not equation.has_constant_noise:
        before, after = (equation.values("noise", each) for each in (states, ends))
        changes = np.sum((after - before) ** 2, axis=0) / np.sum(after**2 + before**2, axis=0) * 2
        limits += (
            list(step * _NOISE_CHANGE / changes[changes > 0].mean(keepdims=True))
            if (changes > 0).any()
            else []
        )
    return float(min((each for each in limits if each > 0), default=math.inf))


@np.errstate(all="ignore")
def accurate_step(equation: Equation, steer: Steer | None, states: Floats, guess: float) -> float:
    """Give a step that also follows the user's functions, in states that are well spread."""
    step = stable_step(equation, steer, states, guess)
    if not guess / 2 < step < 2 * guess and math.isfinite(step):
        step = stable_step(equation, steer, states, min(step, 4 * guess))
    if math.isinf(step):
        return step
    states = states[:: 1 + len(states) // (8 * _STATES)]
    ends, worst = stepped(equation, steer, states, Steps(step, 0, 1), 1)[0], 1.0
    for role in equation.fields.keys() - {"noise"}:
        before, after = (equation.values(role, each) for each in (states, ends))
        spread = np.var(np.concatenate([before, after]), axis=0)
        varies = spread > 1e-20 * np.mean(before**2, axis=0)
        if varies.any():
            changes = np.mean((after - before) ** 2, axis=0)[varies] / spread[varies]
            worst = max(worst, changes.mean() / _FUNCTION_CHANGE)
    return step / min(worst**2, _MOST_FOR_FUNCTIONS)
