"""The points of a scan, and what they say of the variance between them.

The variance is minus the slope of the mean rate. So the drop of the mean rate between two points,
over their distance, is the mean of the variance between them: no peak can hide there, however
narrow. And the tangents to ψ at the two points cross at the centre of mass of that variance, which
says where to look for it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

#: The method whose errors are standard errors. Those of the others are meant as bounds.
SAMPLED = "estimate"
#: So many standard errors make a bound.
ERRORS_IN_BOUND = 2.0
#: The mean rate is known to this share of its greatest size, at best.
_ROUNDING = 1e-12
#: A gap is not split below this share of its bias, or near 0 below its square of the whole range.
_NARROWEST = 1e-6
#: A gap holds a peak if its mean variance is this many times that at its ends, and a spike if this.
_BULGE, _SPIKE = 1.05, 10.0
#: Two phases cannot be told apart where their ψ differ by less than so many bounds.
_TIED = 4.0
#: A gap is given up after so many points within it have failed.
_MOST_FAILURES = 2
#: A split leaves this share of a gap on either side, or the second if the gap holds a spike.
_MARGIN, _SPIKE_MARGIN = 0.2, 0.05
#: Points on either side of a spike keep this share of the blur away from it.
_PAST = 0.4
#: ψ is not convex if it misses by so many bounds.
_BROKEN = 2.0


class Point(NamedTuple):
    s: float
    method: str
    converged: bool = False
    psi: float = math.nan
    psi_err: float = math.nan
    mean_rate: float = math.nan
    mean_rate_err: float = math.nan
    variance_rate: float = math.nan
    variance_rate_err: float = math.nan

    @property
    def is_sound(self) -> bool:
        """Whether ψ and the mean rate can be relied on. The variance may still be missing."""
        total = self.psi + self.psi_err + self.mean_rate + self.mean_rate_err
        return self.converged and math.isfinite(total)

    @property
    def is_infinite(self) -> bool:
        return self.psi == math.inf


class Curve:
    """Arrays over the sound points, in order, and over the gaps between them.

    A spike is not pursued within the share ``blur`` of its bias, since some methods fail at a tie.
    """

    def __init__(self, points: Iterable[Point], low: float, high: float, blur: float) -> None:
        self._blur = max(blur, _NARROWEST)
        self.low, self.high, self.points = low, high, sorted(points)
        sound = [point for point in self.points if point.is_sound]
        self.failed = np.array([p.s for p in self.points if not (p.is_sound or p.is_infinite)])
        self.infinite = np.array([point.s for point in self.points if point.is_infinite])
        self.s = s = np.array([point.s for point in sound])
        self.is_sampled = np.array([point.method == SAMPLED for point in sound], bool)
        columns = np.array([point[3:] for point in sound]).reshape(-1, 6).T
        self.psi, self.rate, self.variance = columns[::2]
        bounds = columns[1::2] * np.where(self.is_sampled, ERRORS_IN_BOUND, 1.0)
        rounding = _ROUNDING * np.abs(self.rate).max(initial=0)
        self.rate_bound = bounds[1] + rounding
        self.variance_bound = bounds[2] + rounding / (high - low)

        self.width, self.drop = np.diff(s), -np.diff(self.rate)
        self.drop_bound = self.rate_bound[1:] + self.rate_bound[:-1]
        #: The area under the mean rate, above its value at the gap's end.
        self._area = -np.diff(self.psi) - self.rate[1:] * self.width
        psi_bound = bounds[0][1:] + bounds[0][:-1]
        self._area_bound = psi_bound + self.drop_bound * self.width

        least, most = ((self.drop + x) / self.width for x in (-self.drop_bound, self.drop_bound))
        greatest, beside = self.variance + self.variance_bound, np.array([np.nan, *most, np.nan])
        at_ends = np.maximum(  # where the variance is missing, the next gap's stands in
            np.where(np.isnan(greatest[:-1]), beside[:-2], greatest[:-1]),
            np.where(np.isnan(greatest[1:]), beside[2:], greatest[1:]),
        ).clip(0)
        self.holds_peak, self.holds_spike = least > _BULGE * at_ends, least > _SPIKE * at_ends
        size = np.maximum(np.abs(s[1:]), _NARROWEST * (high - low))
        is_tied = (self.width * self.drop < _TIED * psi_bound) | (self.width <= blur * size)
        self.is_narrow = (self.width <= _NARROWEST * size) | (self.holds_spike & is_tied)
        failures = np.diff(np.searchsorted(self.failed, s))
        self.is_open = ~self.is_narrow & (failures < _MOST_FAILURES)

    @property
    def concave_gaps(self) -> list[int]:
        """The gaps whose ends no convex ψ could join, so that one of them is wrong."""
        excess = np.maximum(-self._area, self._area - self.drop * self.width)
        return np.flatnonzero(excess > _BROKEN * self._area_bound).tolist()

    def centre(self, gap: int) -> float:
        """Give the centre of mass of the variance in a gap, or its middle if errors hide that."""
        whole = self.drop[gap] * self.width[gap]
        share = self._area[gap] / whole if self._area_bound[gap] < _MARGIN * whole else 0.5
        return float(self.s[gap] + self.width[gap] * np.clip(share, 0, 1))

    def is_at_tie(self, s: float, share: float) -> bool:
        """Say whether a bias is within this share of the centre of a spike."""
        return any(
            abs(s - self.centre(x)) <= share * abs(s)
            for x in np.flatnonzero(self.holds_spike).tolist()
        )

    def split(self, gap: int) -> float:
        """Give the bias within a gap that tells most."""
        start, end, width = self.s[gap], self.s[gap + 1], self.width[gap]
        place, margin, room = self.centre(gap), _MARGIN * width, width
        if self.holds_spike[gap]:  # step just past it, away from the nearer end
            past = math.copysign(_PAST * self._blur * place, start + end - 2 * place)
            place, margin, room = (
                place + past,
                _SPIKE_MARGIN * width,
                abs(past) / 2 + _NARROWEST * width,
            )
        place = float(np.clip(place, start + margin, end - margin))
        failed = self.failed[(start < self.failed) & (self.failed < end)]
        if (np.abs(failed - place) > room).all():
            return place
        places = np.array([start, *failed, end])
        widest = np.diff(places).argmax()
        return float(places[widest : widest + 2].mean())
