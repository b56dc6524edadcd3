"""What ``estimate`` cannot check for a model without features, and what it does instead.

Such a model offers no starts but its own, so nothing can look for another phase or a slow mode.
What is left is to watch the unbiased process for far longer than the runs will last. Independent
clones then show a slow switch as a memory in A, and a clock or ageing as a signal that all share.
They also show a tail of A that is too heavy for ⟨exp(−sA)⟩ to exist.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from ssepld import checks
from ssepld.compiled.streams import derive_key
from ssepld.errors import SsepldWarning
from ssepld.estimation.evidence import MEASURED_LAGS, Measured, PhaseEstimate
from ssepld.estimation.fits import Fits
from ssepld.estimation.goal import Goal
from ssepld.estimation.relaxation import Timing
from ssepld.models.base import Floats, Model
from ssepld.models.jumping import Jumping
from ssepld.models.steerable import Steerable

#: Clones, and the blocks into which their time is cut. The first blocks hold the start's transient.
_CLONES, _BLOCKS, _EARLY = 32, 256, 32
#: Each watch is this much longer than the last, so its late blocks begin where that one ended.
_LONGER = _BLOCKS // _EARLY
#: Rough seconds of the longest watch, unless that is too short, and of the look at the tail.
_WATCH_SECONDS, _TAIL_SECONDS = 2.0, 0.5
#: Rough seconds of one call, after which the deadline and Ctrl-C are heeded.
_CALL_SECONDS = 0.05
#: Blocks have a memory if sums of `_EARLY` vary this much more than those of independent ones.
_MEMORY = 3.0
#: Standard errors of a shared signal. Thousands of frequencies are tried, so it is high.
_SIGNAL_ERRORS = 5.5
#: The share of ``rtol`` by which a run may be wrong for ending within a period of a clock.
_CLOCK_SHARE = 1 / 16
#: A time scale is known if a watch lasts so many times as long. An endless memory reads as 16.
_RESOLVED = 32
#: Ranks among the largest increments. An exponential tail has equal gaps between their values, ...
_RANKS = np.array([4096, 1024, 256, 64, 16])
#: ... and a tail is heavier if each is this much wider than the last, as for powers up to about 7.
_WIDENING = 1.15
#: The clones that are sampled for it, and the fewest and most intervals of each.
_TAIL_CLONES, _TAIL_INTERVALS = 4096, (8, 64)


def unchecked(model: Model) -> str:
    """List the checks for which a model lacks the capability."""
    needs = {
        "other phases": Steerable,
        "two independent guides": Steerable,
        "forgetting extreme starts": Steerable,
        "lower bounds on psi": Jumping,
    }
    return ", ".join(check for check, kind in needs.items() if not isinstance(model, kind))


def warn_of_unchecked(model: Model) -> None:
    """Say so if nothing has looked for other phases, which is the check that matters most."""
    if not isinstance(model, Steerable):
        checks.warn(
            f"{model.name} does not allow these checks: {unchecked(model)}. So the estimate is "
            "that of the phase which its initial states reach. If there may be another, estimate "
            "again from a start within it: the larger psi is the answer.",
            SsepldWarning,
        )


class _Unbiased:
    """Independent clones, without weights or selection."""

    def __init__(self, fits: Fits, tick: Callable[[], None]) -> None:
        self._model, self._seed, self._tick = fits.model, fits.seed, tick
        self._dynamics = fits.model.dynamics(fits.model.dynamics_names[0], 0.0)
        self.cost = self._dynamics.cost

    def gains(self, n: int, durations: list[float]) -> Floats:
        """Give the increment of A, by interval and clone."""
        rows, slots = np.zeros((n, self._model.n_words), np.uint64), np.arange(n)
        key = derive_key(self._seed, "unaided", n, len(durations), durations[0])
        self._model.start(rows, slots, key)
        gains, unused = np.empty((len(durations), n)), np.empty(n)
        size = max(1, int(_CALL_SECONDS / (self.cost * max(durations))))
        for i, duration in enumerate(durations):
            for at in (slice(first, first + size) for first in range(0, n, size)):
                self._tick()
                stream = derive_key(key, i)
                self._dynamics.advance(
                    rows[at], slots[at], stream, duration, unused[at], gains[i, at]
                )
        return gains


def _has_heavy_tail(clones: _Unbiased, fits: Fits, affordable: Callable[[float], bool]) -> bool:
    """Look at the side of A that the bias favours. A mixture mimics one at one size only."""
    dt = fits.model.default_dt(fits.s)
    step = fits.model.description.time_step or dt  # a sum of steps would hide the tail
    seconds = _TAIL_CLONES * clones.cost * (dt + step)
    fewest = int(np.clip(_TAIL_SECONDS / seconds, *_TAIL_INTERVALS))
    for intervals in (fewest, 4 * fewest):
        if not affordable(_LONGER * intervals * seconds):
            return intervals > fewest
        gains = clones.gains(_TAIL_CLONES, [dt, step] * intervals)[1::2]
        gaps = np.diff(np.sort(-fits.s * gains, axis=None)[-_RANKS])
        if not (gaps[0] > 0 and (gaps[1:] > _WIDENING * gaps[:-1]).all()):
            return False
    return True


def _memory(rates: Floats, rounding: float) -> float:
    """Give the time, in blocks, for which a clone stays above or below the mean."""
    sums = rates.reshape(-1, _EARLY, _CLONES).mean(axis=1)
    excess = _EARLY * sums.var() / rates.var() if rates.std() > rounding else 0.0
    return excess / 2 if excess > _MEMORY else 0.0


def _shared_signal(rates: Floats, room: float) -> float:
    """Give the time, in blocks, over which a mean is within ``room`` whatever a clock says."""
    modes = 2 * np.fft.rfft(rates, axis=0)[1:] / len(rates)
    amplitude, noise = abs(modes.mean(axis=1)), modes.std(axis=1) / math.sqrt(_CLONES - 1)
    period = len(rates) / np.arange(1, len(modes) + 1)
    seen = amplitude > np.maximum(_SIGNAL_ERRORS * noise, room)
    return float(np.max(amplitude * period / math.pi / room, where=seen, initial=0.0))


def _time_scales(
    clones: _Unbiased, fits: Fits, goal: Goal, timing: Timing, affordable: Callable[[float], bool]
) -> Iterator[tuple[float, float, Floats]]:
    """Watch ever longer. Gives the slowest scale so far, the time watched, and its late rates."""
    block, tau, known = timing.dt, 0.0, timing.relaxation_time
    while affordable(seconds := _CLONES * _BLOCKS * block * clones.cost):
        # A costly model's ordinary memory can look endless to a short watch.
        is_short = tau >= 2 * known and block < _LONGER * max(known, timing.dt)
        if seconds > _WATCH_SECONDS and not is_short:
            return
        rates = clones.gains(_CLONES, [block] * _BLOCKS)[_EARLY:] / block
        # To first order in s, the biased mean moves by s times the variance.
        shifts = abs(fits.s) * block * (rates - rates.mean(axis=1, keepdims=True)) ** 2
        room = _CLOCK_SHARE * goal.room(abs(rates.mean()) + shifts.mean())
        for each in (rates, shifts) if room else ():
            tau = max(tau, block * _memory(each, room))
            if _EARLY * block > 8 * known:  # the ordinary transient is over
                span = block * _shared_signal(each, room)
                tau = max(tau, span / MEASURED_LAGS / fits.settings.lag_in_taus)
        yield tau, _BLOCKS * block, rates
        block *= _LONGER


def look_further(
    timing: Timing,
    fits: Fits,
    goal: Goal,
    tick: Callable[[], None],
    affordable: Callable[[float], bool],
) -> Timing:
    """Lengthen the relaxation time, or find fault with it, for a model without features."""
    if isinstance(fits.model, Steerable):
        return timing
    clones = _Unbiased(fits, tick)
    if fits.s and _has_heavy_tail(clones, fits, affordable):
        fault = (
            "the increments of A have a tail that is heavier than exponential, on the side that s "
            "favours, so psi is probably infinite"
        )
        return timing._replace(complete=False, fault=(fault, "Bound A, or change the sign of s"))
    for tau, watched, rates in list(_time_scales(clones, fits, goal, timing, affordable))[-1:]:
        if tau < 2 * timing.relaxation_time or tau < timing.dt:
            break
        if _RESOLVED * tau < watched:
            return timing._replace(relaxation_time=tau)
        means = rates.reshape(-1, _EARLY, _CLONES).mean(axis=1)
        seen = tuple(
            PhaseEstimate("a long run", Measured(-fits.s * rate, 0.0), Measured(rate, 0.0))
            for rate in (float(means.min()), float(means.max()))
        )
        fault = (
            f"without a bias, A still changes its pace over a time of {watched:.2g}, as with two "
            "phases, a slow clock or ageing, and the runs are far shorter"
        )
        remedy = "Use run, at the t_obs that you need"
        return timing._replace(lingering=seen, complete=False, fault=(fault, remedy))
    return timing
