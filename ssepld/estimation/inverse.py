"""Find the bias at which the mean rate has a given value.

The mean rate falls as s grows, with the variance rate for its slope. So Newton's method applies,
kept within the biases that are known to lie on either side. The searches are rough until one comes
close. That one is refined, and a last short step is taken along the measured slopes.

The next bias depends only on what has been found, so a checkpoint of that is enough to go on.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssepld.estimation.evidence import Measured
from ssepld.estimation.goal import Goal

#: The relative tolerance of a search that only says which way to go, and its share of the time.
ROUGH, ROUGH_TIME = 0.05, 0.1
#: Biases that are tried for one mean rate: enough to halve a wide range down to a transition.
MOST_STEPS = 30
#: With no bias known on the far side, one step may multiply the bias by this.
_GROWTH = 4.0
#: A step stays this share of the range away from its ends, so that the range keeps shrinking.
_MARGIN = 0.1
#: A range narrower than this share of s, across which the mean rate still jumps, is a transition.
_NARROW = 0.02
#: The mean rate has reached its limit if doubling the bias would close this share of the gap.
_EXHAUSTED = 1e-3
#: The share by which a slope may change along the last step.
_BENDING = 0.25
#: Errors by which two mean rates must differ to give an observable's slope.
_APART = 8.0


class Point(NamedTuple):
    """The answer of one search."""

    s: float
    values: dict[str, Measured]
    #: Whether its errors are those of runs that lack at most precision.
    is_sound: bool = True
    #: Whether its search was stopped after its first runs.
    is_rough: bool = False

    @property
    def rate(self) -> float:
        """The mean rate. Where ψ is infinite, so is this."""
        if math.isfinite(rate := self.values["mean_rate"].value):
            return rate
        return math.copysign(math.inf, -self.s)

    def takes_a_side(self, target: float) -> bool:
        """Say whether its mean rate is surely above the target, or surely below."""
        return self.is_sound or not abs(self.rate - target) < self.values["mean_rate"].error

    def slope(self, others: Sequence[Point]) -> Measured:
        """Give the variance rate, or if that is not known a chord's slope, which is rough."""
        variance = self.values["variance_rate"]
        if variance.value > 2 * variance.error:
            return variance
        finite = [p for p in others if p.s != self.s and math.isfinite(p.rate)]
        other = min(finite, key=lambda p: abs(p.s - self.s), default=None)
        chord = abs((other.rate - self.rate) / (other.s - self.s)) if other else variance.error
        return Measured(chord, chord)


def nearest(points: Sequence[Point], target: float) -> Point:
    return min(points, key=lambda point: abs(point.rate - target))


def is_close(point: Point, target: float, goal: Goal) -> bool:
    noise = 2 * point.values["mean_rate"].error if point.is_sound else ROUGH * abs(target)
    return bool(abs(point.rate - target) <= np.fmax(noise, goal.room(target)))


def _bracket(points: Sequence[Point], target: float) -> tuple[float, float]:
    points = [point for point in points if point.takes_a_side(target)]
    low = max((point.s for point in points if point.rate > target), default=-math.inf)
    return low, min((p.s for p in points if p.rate <= target and p.s > low), default=math.inf)


def _undecided(points: Sequence[Point], target: float) -> list[Point]:
    low, high = _bracket(points, target)
    return [p for p in points if low < p.s < high and not p.takes_a_side(target)]


def to_confirm(points: Sequence[Point], target: float) -> Point | None:
    """Give a rough point that would decide too much. It may not yet have found its phase."""
    doubtful = _undecided(points, target)
    if dead_end(points, target):
        doubtful += [point for point in points if point.s in _bracket(points, target)]
    return next((point for point in doubtful if point.is_rough), None)


def dead_end(points: Sequence[Point], target: float) -> str:
    """Say why no further bias is worth trying, or give ''."""
    (low, high), best = _bracket(points, target), nearest(points, target)
    if not math.isfinite(best.rate):
        return "the process has no finite mean rate to start from"
    if undecided := _undecided(points, target):
        return (
            f"the estimate at s={undecided[0].s:.4g} is too uncertain to lie on either side, "
            "as near a transition. Raise max_time"
        )
    if high - low < _NARROW * min(abs(low), abs(high)):
        ends = [point for point in points if point.s in (low, high)]
        smooth = (high - low) * max(end.slope(()).value for end in ends)
        if not abs(ends[0].rate - ends[1].rate) < smooth / _MARGIN:
            return (
                f"the mean rate jumps across it between s={low:.4g} and s={high:.4g}, as at a "
                "transition. Trajectories with this mean spend a part of their time in each phase"
            )
    reach, gap = abs(best.s) * best.slope(points).value, best.rate - target
    if math.isinf(high - low) and best.s * gap > 0 and reach < _EXHAUSTED * abs(gap):
        return (
            f"the mean rate levels off at {best.rate:.4g} by s={best.s:.3g}, so the process "
            "probably cannot keep it up. Ask for one nearer to the typical rate"
        )
    return ""


def next_bias(points: Sequence[Point], target: float) -> float:
    """Take a step of Newton's method, outwards in ln(rate), which a Poisson count makes linear."""
    (low, high), best = _bracket(points, target), nearest(points, target)
    miss, slope = best.rate - target, best.slope(points).value
    if best.rate * target > 0 and abs(target) > abs(best.rate):
        miss = best.rate * math.log(best.rate / target)
    step = miss / slope if slope > 0 else math.copysign(1.0, miss)
    if math.isfinite(high - low):
        margin = _MARGIN * (high - low) * (abs(miss) > ROUGH * abs(target))
        return best.s + step if low + margin < best.s + step < high - margin else (low + high) / 2
    edge = low if math.isfinite(low) else high
    longest = (_GROWTH - 1) * abs(edge) or math.inf
    return edge + math.copysign(min(abs(step), longest), miss)


def _moved(name: str, best: Point, points: Sequence[Point], miss: Measured) -> Measured:
    """Move a quantity to where the mean rate is lower by ``miss``, along its chord."""
    own = best.values[name]
    apart = [
        point
        for point in points
        if _APART * miss.error < abs(point.rate - best.rate) < math.inf
        and np.isfinite(point.values[name].value).all()
    ]
    if not apart:
        return own
    other = nearest(apart, best.rate)
    slope = (other.values[name].value - own.value) / (other.rate - best.rate)
    doubt = slope * math.hypot(miss.error, 2 * _BENDING * miss.value)
    return Measured(own.value - slope * miss.value, np.hypot(own.error, doubt))


def at_target(best: Point, points: Sequence[Point], target: float) -> dict[str, Measured]:
    """Give the bias, the rate function and all else, from a point that `is_close`."""
    psi, rate, slope = best.values["psi"], best.values["mean_rate"], best.slope(points)
    miss = Measured(rate.value - target, rate.error)
    step, s_error = 0.0, math.inf if miss.error else 0.0
    if slope.value > 0:
        step = miss.value / slope.value
        s_error = math.hypot(miss.error, math.hypot(_BENDING * miss.value, step * slope.error))
        s_error /= slope.value
    gained = step * (rate.value + target) / 2
    # The rate function is a maximum over s, so the error of s enters only in second order.
    second_order = math.hypot(step, s_error) * math.hypot(miss.error, _BENDING * miss.value)
    psi = Measured(psi.value - gained, math.hypot(psi.error, second_order))
    return {name: _moved(name, best, points, miss) for name in best.values} | {
        "s": Measured(best.s + step, s_error),
        "psi": psi,
        "mean_rate": Measured(target, rate.error),
        "rate_function": Measured(-(best.s + step) * target - psi.value, psi.error),
    }


def between(points: Sequence[Point], target: float) -> dict[str, Measured]:
    """Give what convexity says when no point came close, which is nothing without a bracket."""
    blank = {
        name: Measured(v.value * np.nan, v.error * np.nan) for name, v in points[0].values.items()
    }
    blank |= dict.fromkeys(("s", "rate_function"), Measured(math.nan, math.nan))
    low, high = _bracket(points, target)
    ends = [point for point in points if point.s in (low, high) and math.isfinite(point.rate)]
    if len(ends) < 2:
        return blank
    # Each end gives a lower bound on the rate function, and its tangent an upper one.
    bounds = [-end.s * target - end.values["psi"].value for end in ends]
    gap = (high - low) * abs(nearest(ends, target).rate - target)
    error = max(end.values["psi"].error for end in ends) + gap / 2
    s = Measured((low + high) / 2, (high - low) / 2)
    return blank | {"s": s, "rate_function": Measured(max(bounds), error)}
