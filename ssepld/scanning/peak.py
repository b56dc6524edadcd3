"""Bracket the peak of the variance, and say what kind of peak it is.

Each point gives a *reading* of the variance, and each pair of points a reading of its mean between
them. The *top* is the reading that is surely highest. The peak cannot lie beyond a reading that is
surely lower, so the nearest such on either side bracket it. That assumes no shape. A parabola gives
the best value within the bracket, and the error reaches to the bracket's far end.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ssepld.models.base import Floats
from ssepld.scanning.curve import ERRORS_IN_BOUND, Curve

#: A further peak stands this many times as high as the valleys on both sides of it.
_PROMINENT = 1.05
#: Of several peaks, one is given if it is this many times as high as any other.
_DOMINANT = 4.0


class Side(NamedTuple):
    """One end of the bracket."""

    #: The number of its point.
    end: int
    #: How far its reading is below the top, and the sum of the two's bounds.
    fall: float
    noise: float


class Finding(NamedTuple):
    #: "found", or else why there is no plain peak, with a sentence that says more.
    kind: str
    remark: str = ""
    place: float = math.nan
    place_err: float = math.nan
    height: float = math.nan
    height_err: float = math.nan


def _readings(curve: Curve) -> tuple[Floats, Floats]:
    """Give the readings from point i to point j ≥ i, and their bounds. The rest are infinite."""
    with np.errstate(all="ignore"):
        widths = curve.s - curve.s[:, None]
        values = (curve.rate[:, None] - curve.rate) / widths
        bounds = (curve.rate_bound[:, None] + curve.rate_bound) / widths
    np.fill_diagonal(values, curve.variance)
    np.fill_diagonal(bounds, curve.variance_bound)
    known = np.isfinite(values + bounds) & (widths >= 0)
    return np.where(known, values, 0.0), np.where(known, bounds, np.inf)


def _highest(table: Floats) -> tuple[int, int]:
    first, last = divmod(int(table.argmax()), len(table))
    return first, last


def _side(values: Floats, bounds: Floats, first: int, last: int) -> Side | None:
    """Give the first end of a reading after the top that is surely below it."""
    falls, noises = values[first, last] - values, bounds[first, last] + bounds
    for end in range(last, len(values)):
        if len(starts := last + np.flatnonzero((falls > noises)[last:, end])):
            start = starts[noises[starts, end].argmin()]
            return Side(end, falls[start, end], noises[start, end])
    return None


def _further_peaks(values: Floats, bounds: Floats, last: int) -> list[tuple[int, int]]:
    """Give the tops of the peaks after a point that have a valley on either side."""
    lower, upper = (values - bounds)[last:, last:], (values + bounds)[last:, last:]
    before = np.minimum.accumulate(upper.min(axis=0))
    after = np.minimum.accumulate(upper.min(axis=1)[::-1])[::-1]
    stands = lower > _PROMINENT * np.maximum(np.maximum(before[:, None], after), 0)
    if not stands.any():
        return []
    start, end = _highest(np.where(stands, lower, -np.inf))
    return [(last + start, last + end), *_further_peaks(values, bounds, last + end)]


class Peak:
    """The highest part of the variance, on a curve of at least two points."""

    def __init__(self, curve: Curve) -> None:
        self.curve, end = curve, len(curve.s) - 1
        self._values, self._bounds = values, bounds = _readings(curve)
        self._first, self._last = first, last = _highest(values - bounds)
        self.top, self._top_bound = values[first, last], bounds[first, last]
        self._mirrored = values[::-1, ::-1].T, bounds[::-1, ::-1].T
        left = _side(*self._mirrored, end - last, end - first)
        #: The ends of the bracket. One is missing if the variance does not fall on that side.
        self.left = left and left._replace(end=end - left.end)
        self.right = _side(values, bounds, first, last)
        self.gaps = range(self.left.end if self.left else 0, self.right.end if self.right else end)
        self.place, self.height = self._vertex()

    def _vertex(self) -> tuple[float, float]:
        """Fit a parabola to the variances in the bracket, and its integral to the mean rates."""
        curve, inside = self.curve, slice(self.gaps.start, self.gaps.stop + 1)
        middle, s = (curve.s[self._first] + curve.s[self._last]) / 2, curve.s[inside]
        if self._last == self._first + 1 and curve.holds_spike[self._first]:
            return curve.centre(self._first), self.top
        x, orders = (s - middle)[:, None] / (span := np.ptp(s)), np.arange(1, 4)
        slopes = np.hstack([0 * x, x ** (orders - 1)])
        integrals = np.hstack([x**0, x**orders / orders])
        data = np.append(
            curve.variance[inside], (curve.rate[self._first] - curve.rate[inside]) / span
        )
        noise = np.append(curve.variance_bound[inside], curve.rate_bound[inside] / span)
        known = np.isfinite(data + noise) & (noise > 0)
        system = np.vstack([slopes, integrals])[known] / noise[known, None]
        (_, a, b, c), _, rank, _ = np.linalg.lstsq(system, data[known] / noise[known], rcond=None)
        if rank < 4 or c >= 0 or not s[0] < (place := middle - span * b / (2 * c)) < s[-1]:
            return middle, self.top
        return place, a - b * b / (4 * c)

    def others(self) -> list[tuple[float, float]]:
        """Give the rough place and height of each lower peak."""
        s, end = self.curve.s, len(self.curve.s) - 1
        tops = [(end - j, end - i) for i, j in _further_peaks(*self._mirrored, end - self._first)]
        tops += _further_peaks(self._values, self._bounds, self._last)
        return sorted(((s[i] + s[j]) / 2, self._values[i, j]) for i, j in tops)

    def measured(self, kind: str, remark: str = "") -> Finding:
        """Give the place and height of a bracketed peak. Sampled points give standard errors."""
        assert self.left and self.right
        ends = [self.left.end, self.right.end]
        bounds = ERRORS_IN_BOUND if self.curve.is_sampled[ends[0] : ends[1] + 1].all() else 1.0
        place_err = np.abs(self.curve.s[ends] - self.place).max()
        fall = max(self.left.fall, self.right.fall)
        height_err = abs(self.height - self.top) + self._top_bound + fall / 2
        return Finding(
            kind, remark, self.place, place_err / bounds, self.height, height_err / bounds
        )


def judge(curve: Curve, is_finished: bool, name: str = "s", factor: float = 1.0) -> Finding:
    """Say what the variance's peak is. Remarks give the bias as ``name``, which is factor·s."""

    def at(*places: float, digits: int = 4) -> str:
        return f"{name}={', '.join(f'{factor * s:.{digits}g}' for s in places)}"

    def between(one: float, other: float) -> str:
        return f"between {at(one, digits=8)} and {factor * other:.8g}"

    peak = Peak(curve) if len(curve.s) > 1 else None
    others = peak.others() if peak else []
    lower = f" It has a lower peak near {at(*(s for s, _ in others))}." if others else ""
    if len(curve.infinite):
        remark = f"ψ is infinite at {at(*np.unique(curve.infinite[[0, -1]]))}"
        if peak:
            remark += f", and finite {between(*curve.s[[0, -1]])}, where the variance is greatest "
            remark += f"near {at(peak.place)}"
        return Finding("infinite", f"{remark}.{lower} For a peak, scan where ψ is finite.")
    if peak is None:
        return Finding("unresolved", "Too few points converged to show the variance's peak.")
    if broken := curve.concave_gaps:
        where = between(*curve.s[broken[0] : broken[0] + 2])
        return Finding("unresolved", f"ψ is not convex {where}, so one of those points is wrong.")
    if not is_finished:
        remark = f"The points ran out. So far the variance is greatest near {at(peak.place)}."
        return Finding("unresolved", f"{remark} Raise max_points, or narrow the range.")
    if not (peak.left or peak.right):
        return Finding("none", "The variance is the same at all biases, within its errors.")
    if not (peak.left and peak.right):
        last, limit = (curve.s[-1], curve.high) if peak.left else (curve.s[0], curve.low)
        if last != limit:
            remark = f"The variance is greatest at {at(last)}, beyond which no point converged."
            return Finding("unresolved", remark + lower)
        remark = f"The variance is greatest at the end of the range, {at(last)}, within its errors."
        advice = "Narrow the range to it, or widen it." if others else "Any peak lies beyond that."
        return Finding("edge", f"{remark}{lower} {advice}")

    within, is_sharp = (
        between(*curve.s[[peak.gaps.start, peak.gaps.stop]]),
        curve.holds_spike.copy(),
    )
    is_sharp[peak.gaps] = False
    if others and (is_sharp.any() or peak.top < _DOMINANT * max(height for _, height in others)):
        places = at(*sorted([peak.place, *(s for s, _ in others)]))
        return Finding("several", f"The variance has peaks near {places}. Narrow the range to one.")
    if curve.is_narrow[peak.gaps].any():
        remark = f"The mean rate jumps {within}: ψ has a kink, or the variance a peak that is "
        remark += f"narrower than that and higher than {peak.top:.3g}."
        kind = "kink"
    elif not curve.is_open[peak.gaps].all():
        remark = f"The variance's peak lies {within}, where points did not converge."
        kind = "unresolved"
    elif others:
        return peak.measured("several", f"The variance's highest peak is given.{lower}")
    else:
        return peak.measured("found")
    found = peak.measured(kind, f"{remark} That place is given, with no height.{lower}")
    return found._replace(height=math.nan, height_err=math.nan)
