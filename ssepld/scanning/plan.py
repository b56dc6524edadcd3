"""Choose the next bias of a scan.

After a few even points, gaps are split wherever the mean rate drops much, or not as the variances
at their ends lead one to expect. Then the peak's bracket is drawn in, until its place and height
are within the tolerance or the points' own errors hide any further difference.
"""

from __future__ import annotations

import math

import numpy as np

from ssepld.scanning.curve import Curve
from ssepld.scanning.peak import Peak, Side

FIRST_POINTS = 5
#: No gap keeps more than this share of the mean rate's whole drop, nor of the range.
_GREATEST_DROP, _WIDEST = 0.15, 0.26
#: A gap's drop must be this many bounds to be worth splitting.
_TELLING = 4.0
#: The variances at a gap's ends must explain its drop but for this share of it, and this of all.
_MISFIT, _NEGLIGIBLE = 0.15, 1e-3
#: A gap that drops less than expected is the tail of a peak. It is left below this share of all.
_TAIL = 0.02
#: Where ψ turns infinite is found to this share of the finite part, or this of the range.
_BORDER, _FINEST_BORDER = 0.05, 1e-3
#: The variance at an end of the range is believed highest once the next is within this share.
_LEVEL = 0.2
#: An end of the bracket that is within so many bounds of the top can come no nearer.
_NOISY = 2.5
#: Gaps within a bracket: at least, if errors set its ends, and at most.
_FEWEST_GAPS, _MOST_GAPS = 4, 9
#: A step aims at this share of what is allowed, and draws an end in by at most the second factor.
_SAFETY, _BOLDEST = 0.7, 6.0
#: A peak within this share of the range from 0 gets points at these shares of its bias.
_NEAR_ZERO, _APPROACH = 0.05, (0.6, 0.2)
#: A bias is rounded to this share of its distance from the nearest point.
_ROUNDED = 0.01


def _first(curve: Curve) -> list[float]:
    """Give even points, with 0 in place of the nearest if it is among them.

    The weakest comes first, to be started from. But 0 comes last: a mean rate often vanishes there,
    and the others then set its scale.
    """
    places = np.linspace(curve.low, curve.high, FIRST_POINTS)
    if curve.low < 0 < curve.high:
        places[1 + np.abs(places[1:-1]).argmin()] = 0.0
    done = {point.s for point in curve.points}
    return sorted((s for s in places.tolist() if s not in done), key=lambda s: abs(s) or math.inf)


def _borders(curve: Curve) -> list[float]:
    """Bisect between the finite part and its infinite neighbours."""
    found = []
    for last, way in zip(curve.s[[0, -1]], (-1, 1), strict=True):
        beyond = [point for point in curve.points[::way] if way * (point.s - last) > 0]
        wanted = max(_BORDER * np.ptp(curve.s), _FINEST_BORDER * (curve.high - curve.low))
        if beyond and beyond[0].is_infinite and abs(beyond[0].s - last) > wanted:
            found.append((last + beyond[0].s) / 2)
    return found


def _bends(curve: Curve) -> list[float]:
    """Split the gaps in which the curve is not yet known, the greatest drop first."""
    whole, drop, width = np.ptp(curve.rate), curve.drop, curve.width
    expected, slack = (width * (x[1:] + x[:-1]) / 2 for x in (curve.variance, curve.variance_bound))
    misfit = np.abs(drop - expected) - slack - curve.drop_bound
    matters = (drop > expected) | (drop > _TAIL * whole)
    wanted = matters & (misfit > _MISFIT * drop + _NEGLIGIBLE * whole)
    wanted |= drop > _GREATEST_DROP * whole
    wanted = wanted & (drop > _TELLING * curve.drop_bound) | curve.holds_peak
    wanted |= width > _WIDEST * (curve.high - curve.low)
    gaps = np.flatnonzero(wanted & curve.is_open)
    return [curve.split(gap) for gap in gaps[np.argsort(-drop[gaps], kind="stable")]]


def _at_edge(curve: Curve, gap: int, outer: int, inner: int) -> list[float]:
    """Look for a peak just inside an end of the range."""
    (edge, near), (edge_bound, near_bound) = (
        x[[outer, inner]] for x in (curve.variance, curve.variance_bound)
    )
    least = (curve.drop[gap] - curve.drop_bound[gap]) / curve.width[gap]
    is_steep = near + near_bound < (1 - _LEVEL) * (edge - edge_bound)
    # The parabola with these ends and this mean rises from the edge.
    rises = 3 * least > 2 * (edge + edge_bound) + near + near_bound
    return [curve.split(gap)] if (is_steep or rises) and curve.is_open[gap] else []


def _reach(peak: Peak, side: Side, rtol: float) -> float | None:
    """Give the distance from the peak that one end should be drawn in to, unless it will do."""
    distance = abs(peak.curve.s[side.end] - peak.place)
    for_place = side.fall * (rtol * peak.place / distance) ** 2 if distance else math.inf
    allowed = max(min(rtol * peak.top, for_place), rtol**2 * peak.top)
    is_noisy = side.fall <= _NOISY * side.noise and len(peak.gaps) >= _FEWEST_GAPS
    if side.fall <= allowed or is_noisy:
        return None
    share = _SAFETY * math.sqrt(max(allowed, _NOISY * side.noise) / side.fall)
    return distance * min(max(share, 1 / _BOLDEST), _SAFETY)


def _closer(peak: Peak, rtol: float) -> list[float]:
    """Try the peak itself and then either side of it, or else split the bracket's widest gap."""
    curve, end = peak.curve, len(peak.curve.s) - 1
    if not (peak.left and peak.right):
        ends = (end - 1, end, end - 1) if peak.left else (0, 0, 1)
        return (
            _at_edge(curve, *ends) if (peak.left or peak.right) and not len(curve.infinite) else []
        )
    sides = {-1: _reach(peak, peak.left, rtol), 1: _reach(peak, peak.right, rtol)}
    steps = [way * reach for way, reach in sides.items() if reach]
    # Beside a kink, nothing is gained by gaps narrower than its own.
    kink = max((curve.width[gap] for gap in peak.gaps if curve.is_narrow[gap]), default=0.0)
    gaps = [gap for gap in peak.gaps if curve.is_open[gap] and curve.width[gap] > kink]
    if not (steps and gaps) or len(peak.gaps) >= _MOST_GAPS:
        return []
    tried, room = np.array([point.s for point in curve.points]), min(map(abs, steps)) / 3
    places = [peak.place + step for step in (0, *steps)]
    places = [s for s in places if np.abs(tried - s).min() > room]
    places = [s for s in places if np.searchsorted(curve.s, s) - 1 in gaps]
    return places or [curve.split(max(gaps, key=lambda gap: curve.width[gap]))]


def _approach(peak: Peak) -> list[float]:
    """Show the phase between 0 and a peak that is close to it, which no other point may lie in."""
    curve, tried = peak.curve, np.array([point.s for point in peak.curve.points])
    start, end = curve.s[[peak.gaps.start, peak.gaps.stop]]
    is_near = abs(peak.place) < _NEAR_ZERO * (curve.high - curve.low) and 0 in curve.s
    if not (peak.left and peak.right and is_near and start * end > 0):
        return []
    places = (share * peak.place for share in _APPROACH)
    return [s for s in places if np.abs(tried - s).min() > abs(s) / 2]


def wanted_biases(curve: Curve, rtol: float) -> list[float]:
    """Give the biases that are now wanted, the most wanted first. With none, it is done."""
    if (places := _first(curve)) or not len(curve.s):
        return places
    places = _borders(curve)
    if len(curve.s) > 1:
        peak = Peak(curve)
        places = places + _bends(curve) or _closer(peak, rtol) or _approach(peak)
    tried = np.array([point.s for point in curve.points])
    places = [float(s) for s in places if s not in tried]
    if curve.holds_spike.any():  # a round number may be the very tie that is being stepped past
        return places
    rooms = (_ROUNDED * np.abs(tried - s).min() for s in places)
    return [round(s, -math.floor(math.log10(x))) + 0.0 for s, x in zip(places, rooms, strict=True)]
