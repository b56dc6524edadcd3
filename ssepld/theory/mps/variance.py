"""The variance rate ψ″, from the mean rate a small step to either side of the bias.

The step is taken along the generator's Taylor series, which has the same ψ″ and needs no new
operator. Both sides start from the same state and are swept together, so most of their errors
cancel. The step is shortened if the mean rate bends, and lengthened if its own error shows.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ssepld.theory.mps.gauge import fit_gauge
from ssepld.theory.mps.ladder import LAST_CUTOFF, Rung, deepened, still_to_come
from ssepld.theory.mps.operator import Operator

#: The first step is this many times √rtol, up to the second number. It is a share of the bias, or
#: of the range over which one site's rates change.
_STEP, _LONGEST_STEP = 5.0, 0.02
#: The factor by which a step is changed, and the most steps that are tried.
_RESIZE, _ATTEMPTS = 6.0, 5
#: Weights are kept down to this share of the step's own effect, with this much room in the bond.
_RESOLUTION, _ROOM = 1e-8, 24
#: Sweeps of each side, at most.
_MOST_SWEEPS = 40
#: The error aimed at is this many times rtol, within these limits.
_SLACK, _FINEST, _COARSEST = 1000.0, 1e-5, 1e-2
#: Near 0, errors are relative to this share of the variance of independent jumps.
NEAR_ZERO = 1e-5

_Signal = Callable[[], None]


def natural_variance(rung: Rung) -> float:
    """Give a variance rate that the model's own numbers suggest."""
    operator = rung.state.operator
    return float(operator.norms[2] or operator.norms[1] ** 2 / (operator.norms[0] or 1))


def _difference(
    rung: Rung, step: float, symmetric: bool, aim: float, tick: _Signal, swept: _Signal
) -> tuple[float, float, float]:
    """Give the central difference, and its errors from sweeping and from the step's length."""
    operator, effort, history = rung.state.operator, rung.effort, list[float]()
    effort = effort._replace(bond=rung.state.bond + _ROOM)
    sides = [
        (rung.state.under(operator, (1, x, x * x / 2), symmetric), operator.weights((0, 1, x)))
        for x in (step, -step)
    ]
    for _ in range(_MOST_SWEEPS):
        sweeps = [state.sweep(effort, tick) for state, _ in sides]
        swept()
        means = [state.mean(flow) for state, flow in sides]
        history.append(value := (means[0] - means[1]) / (2 * step))
        size = max(abs(value), NEAR_ZERO * natural_variance(rung))
        wavers = len(history) > 3 and np.prod(np.diff(history[-3:])) < 0
        # The step changes the state only faintly, and that change must not be truncated away.
        cutoff = max(_RESOLUTION * step**2 * size / operator.local_norms[0], LAST_CUTOFF)
        if effort.cutoff > 10 * cutoff and max(state.bond for state, _ in sides) < effort.bond:
            effort = effort._replace(cutoff=cutoff)
        elif wavers or not still_to_come(history) > aim / 8 * size:
            break
        effort = deepened(effort, history)
    # The difference is off by ψ⁗·step²/6, and the second difference of ψ by half of that. Where
    # ψ is too blurred to show it, ψ⁗·ψ″ is taken to be some times ψ‴².
    psi, psi_err = (rung.values.psi, rung.errors.psi) if operator.s else (0.0, 0.0)
    shown = 2 * abs((sum(x.psi for x in sweeps) - 2 * psi) / step**2 - value)
    blur = 8 * (psi_err + max(x.spread for x in sweeps)) / step**2
    bend = (sum(means) - 2 * rung.values.mean) / (2 * step)
    likely = 10 * bend**2 / size + abs(value) * (step / _reach(operator)) ** 2
    return value, 3 * still_to_come(history), min(max(likely, 2 * (shown - blur)), shown + blur)


def _reach(operator: Operator) -> float:
    """Give the change of the bias that alters some site's rates by their own size."""
    greatest = np.abs(operator.jumps.increment).max()
    return min(operator.norms[0] / operator.norms[1] or 1, 1 / greatest if greatest else math.inf)


def _stays_symmetric(operator: Operator) -> bool:
    """Say whether the same gauge makes the generator symmetric at other biases too."""
    if not operator.symmetric:
        return False
    gauge, symmetric = fit_gauge(operator.jumps, operator.s + _reach(operator) / math.pi)
    return symmetric and np.allclose(gauge.change, operator.gauge.change, 0, 1e-9)


def variance(
    rung: Rung, rtol: float, bend: float, tick: _Signal, swept: _Signal
) -> tuple[float, float]:
    """Give ψ″ and its error.

    ``bend`` is a change of the bias that is known to alter the mean rate much, or infinity.
    ``tick`` is called at each site, and ``swept`` after each sweep.
    """
    operator = rung.state.operator
    if operator.norms[1] == 0:
        return 0.0, 0.0
    reach, symmetric = _reach(operator), _stays_symmetric(operator)
    step = min(reach, bend, max(abs(operator.s), reach / operator.jumps.n_sites))
    step *= min(_STEP * math.sqrt(rtol), _LONGEST_STEP)
    aim, best, way = min(max(_SLACK * rtol, _FINEST), _COARSEST), (math.nan, math.inf), 0
    for _ in range(_ATTEMPTS):
        value, sweeping, curving = _difference(rung, step, symmetric, aim, tick, swept)
        noise = rung.errors.mean / step / 4
        error = sweeping + curving + noise
        clash = np.fmax(0.0, abs(value - best[0]) - error - best[1])  # one of them is too bold
        best = (value, error + clash) if error < best[1] else (best[0], best[1] + clash)
        size = max(abs(value), NEAR_ZERO * natural_variance(rung))
        wanted = -1 if curving > noise else 1
        if not max(curving, noise) > aim * size or wanted == -way:
            break
        step, way = min(step * _RESIZE**wanted, reach), wanted
    return best
