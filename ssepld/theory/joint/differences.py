"""The slopes and curvatures of ψ, from its values at nearby biases.

Along each direction ψ is taken one step and two steps to either side. Each pair gives both
derivatives with an error of second order, which Richardson's rule removes. What it removed is
reported as the error, together with what the errors of ψ can do.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssepld.errors import InputError, SolverError
from ssepld.models.base import Floats

#: The first step changes the rate of the most affected jump by this share.
_FIRST_STEP = 0.01
#: A step is changed by this factor, at most so many times, until the curvature is known this well.
_RESIZE, _ATTEMPTS, _AIM = 5.0, 4, 1e-3
#: A curvature with a larger error than this share tells nothing, unless it is as good as zero.
_WORTHLESS = 0.1

#: Gives ψ and its error, each by time, at a shift of the biases.
Near = Callable[[Floats], Floats]


class Moments(NamedTuple):
    """By counter and then by time, if there are times. Errors are None if only rounding's."""

    mean: Floats
    covariance: Floats
    mean_err: Floats | None = None
    covariance_err: Floats | None = None


class _Line(NamedTuple):
    """The derivatives along one step, in units of that step."""

    slope: Floats
    slope_err: Floats
    curvature: Floats
    #: The curvature's errors from the length of the step, and from those of ψ.
    bending: Floats
    noise: Floats

    @property
    def doubt(self) -> float:
        """The relative error of the curvature, at the worst time."""
        share = (self.bending + self.noise) / (np.abs(self.curvature) + 1e-300)
        return float(np.nan_to_num(share, nan=np.inf).max())

    @property
    def is_straight(self) -> bool:
        return bool((np.abs(self.curvature) + self.bending <= 2 * self.noise).all())


def _along(near: Near, centre: Floats, step: Floats) -> _Line:
    try:
        values, errors = np.stack([near(multiple * step) for multiple in (1, -1, 2, -2)], axis=1)
    except (InputError, SolverError):  # ψ may end, or a jump lack its reverse, right here
        values = errors = np.full((4, *centre[0].shape), np.nan)
    slopes = (values[0] - values[1]) / 2, (values[2] - values[3]) / 4
    bends = values[0] + values[1] - 2 * centre[0], (values[2] + values[3] - 2 * centre[0]) / 4
    error = np.maximum(errors.max(axis=0), centre[1])
    return _Line(
        (4 * slopes[0] - slopes[1]) / 3,
        np.abs(slopes[0] - slopes[1]) / 3 + 1.5 * error,
        (4 * bends[0] - bends[1]) / 3,
        np.abs(bends[0] - bends[1]) / 3,
        16 / 3 * error,
    )


def _best_along(near: Near, centre: Floats, step: Floats) -> tuple[Floats, _Line]:
    tried, way = [], 0
    for _ in range(_ATTEMPTS):
        tried.append((step, line := _along(near, centre, step)))
        wanted = 1 if (line.noise > line.bending).all() else -1
        if line.doubt <= _AIM or line.is_straight or wanted == -way or way == 1:
            break
        step, way = step * _RESIZE**wanted, wanted
    return min(reversed(tried), key=lambda each: each[1].doubt * (not each[1].is_straight))


def by_differences(near: Near, centre: Floats, sizes: Floats) -> Moments:
    """``centre`` is ψ with its error, and ``sizes`` are what one jump adds to each counter."""
    with np.errstate(invalid="ignore"):
        steps, lines = zip(
            *(_best_along(near, centre, step) for step in np.diag(_FIRST_STEP / sizes)), strict=True
        )
        bends, errors = np.full((2, len(sizes), len(sizes), *centre[0].shape), np.nan)
        for i, line in enumerate(lines):
            if line.is_straight or line.doubt <= _WORTHLESS:
                bends[i, i], errors[i, i] = line.curvature, line.bending + line.noise
        for i, j in itertools.combinations(range(len(sizes)), 2):
            if np.isnan(bends[i, i] + bends[j, j]).all():
                continue
            if lines[i].is_straight or lines[j].is_straight:  # |Cᵢⱼ|² ≤ Cᵢᵢ·Cⱼⱼ
                most = (np.abs(bends[x, x]) + errors[x, x] for x in (i, j))
                bend, error = 0 * centre[1], np.sqrt(np.multiply(*most))
            else:
                both = _along(near, centre, steps[i] + steps[j])
                bend = (both.curvature - bends[i, i] - bends[j, j]) / 2
                error = (both.bending + both.noise + errors[i, i] + errors[j, j]) / 2
            bends[i, j] = bends[j, i] = bend
            errors[i, j] = errors[j, i] = error
    lengths = np.sum(steps, axis=0).reshape(-1, *[1] * centre[0].ndim)
    areas = lengths[:, None] * lengths
    slopes, slope_errors = (np.array([line[part] for line in lines]) / lengths for part in (0, 1))
    return Moments(-slopes, bends / areas, slope_errors, errors / areas)
