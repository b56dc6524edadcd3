"""The relaxation time τ, and the plateau of a run that lies more than a few τ from either end.

τ is read from the autocorrelation of the model's slow observables and of its increment, along the
ancestral lines. Unlike a transient, an autocorrelation is there at every bias, zero included.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssepld import checks
from ssepld.analysis import jackknife
from ssepld.analysis.frame import warn
from ssepld.analysis.point import Point
from ssepld.errors import InputError
from ssepld.models.base import Floats, Ints

_TAUS_DROPPED = 5
_FEWEST_TAUS_DROPPED = 3
_FAINTEST_SLOW_PART = 0.2
_LINES = 32


def autocovariance(values: Floats, n_delays: int) -> Floats:
    """Give replicates of the covariance at each delay, from values over (run, line, time)."""
    n_times, centre = values.shape[2], values.mean(dtype=float)
    size = 1 << (n_times + n_delays).bit_length()
    power = []
    for run in values:
        modes = np.fft.rfft(run - centre, size)
        power.append((modes.real**2 + modes.imag**2).mean(axis=0))
    products = np.fft.irfft(np.array(power), size)[:, :n_delays] / (n_times - np.arange(n_delays))
    means = jackknife.over_runs(values.mean(axis=(1, 2), dtype=float) - centre)
    return jackknife.over_runs(products) - means[:, None] ** 2


def _e_folding(covariance: Floats) -> float:
    """Count the steps in which a covariance falls by e, or all of them if it never does."""
    if not covariance[0] > 0:
        return 0.0
    below = np.flatnonzero(covariance < covariance[0] / math.e)
    if not len(below):
        return float(len(covariance))
    before, after = covariance[below[0] - 1 : below[0] + 1] / covariance[0]
    # Interpolating the logarithm is exact for an exponential, however coarse the steps.
    return below[0] - 1 + (1 + math.log(before)) / math.log(before / max(after, 0.01))


def _decay_steps(covariance: Floats, faintest: float) -> float:
    """Give the slower of two decays: from the start, and after one step has removed the noise."""
    has_slow_part = len(covariance) > 2 and covariance[1] > faintest * covariance[0]
    return max(_e_folding(covariance), _e_folding(covariance[1:]) if has_slow_part else 0.0)


def memory_of(records: Iterable[Floats]) -> Floats:
    """Give replicates of the slowest decay, in steps, among records over (run, line, time)."""
    steps = []
    for values in records:
        covariances = autocovariance(values, (values.shape[2] + 1) // 2)
        # The decay of a slow part can be followed only well above the noise of merged lines.
        faintest = max(_FAINTEST_SLOW_PART, 10 / math.sqrt(values[:, 0].size))
        steps.append([_decay_steps(row, faintest) for row in covariances])
    return np.array(max(steps, key=lambda replicates: replicates[0]))


def relaxation_time(point: Point) -> Floats:
    """Give replicates of τ. A run that is too short to relax gives too low a value."""
    margin = len(point.times) // 10
    middle = slice(margin, len(point.times) - margin)
    records = (point.even_lines(name, middle, _LINES) for name in (point.increment, *point.slow))
    return point.dt * memory_of(values for values in records if values.ndim == 3)


@dataclass(frozen=True)
class Plateau:
    """The part of a run in which averages do not depend on time."""

    #: Replicates of the relaxation time.
    tau: Floats
    burn_in: float
    #: The places, among the point's times, of the intervals in the plateau.
    at: Ints
    #: The number of independent blocks into which one run's plateau can be cut.
    n_blocks: int

    def mean(self, values: Floats) -> Floats:
        """Give replicates of the mean over the first two axes, run and time."""
        return jackknife.over_time(values, self.n_blocks)

    def variables(self) -> dict[str, Any]:
        return {**jackknife.estimate("tau", self.tau), "burn_in": self.burn_in}


def find_plateau(point: Point, burn_in: Any = None, *, quiet: bool = False) -> Plateau:
    """Drop ``burn_in`` at each end: by default 5τ, within 5% and a third of the record."""
    replicates, times = relaxation_time(point), point.times
    tau, span = float(replicates[0]), len(times) * point.dt
    if burn_in is None:
        dropped = min(max(_TAUS_DROPPED * tau, span / 20), span / 3)
        if dropped < _FEWEST_TAUS_DROPPED * tau and point.s and not quiet:
            thinned = span < point.t_obs - point.dt
            remedy = "Lower n_lines or n_clones" if thinned else f"Raise t_obs to {30 * tau:.2g}"
            warn(
                f"At {point.where()} the lines span a time of {span:g}, against a relaxation time "
                f"of {tau:.2g} or more, so the transients leave no plateau. {remedy}."
            )
    else:
        dropped = checks.real("burn_in", burn_in)
    at = point.between(times, dropped, point.t_obs - dropped)
    if not len(at) and burn_in is None:
        at, dropped = np.array([(len(times) - 1) // 2]), 0.0
    if not len(at) or dropped < 0:
        raise InputError(
            f"burn_in={dropped:g} is negative or leaves no interval. It is dropped at both ends: "
            f"give a time from 0 to {max(0, min(point.t_obs, 2 * span) / 2 - point.dt):g}."
        )
    n_blocks = jackknife.count_blocks(len(at) * point.dt, max(tau, point.dt / 2))
    return Plateau(replicates, dropped, at, n_blocks)
