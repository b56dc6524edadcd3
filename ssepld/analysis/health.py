"""Measure how well a run has converged, from the records that every run keeps.

The mean weights multiply to an unbiased estimate of Z. If its logarithm wanders with a variance
D per unit time, ψ̂ is therefore low by D/2. For n independent clones D is of order 1/(nτ), so
1/(Dτ) counts the clones that effectively carry the population through one relaxation time. Unlike
the overlap, this count does not rely on the run having found the true p_ave.

The relative bias of the mean rate is Dτ times a factor that grows with the distance of the living
clones from p_ave. That factor, and the length of a transient in units of τ, are rules of thumb
from SSEP runs held against exact values. They give the size of a bias, and cannot correct it.

A guide can hide a bias from all of this. If it holds the clones back from states that matter, the
weights are even nearly always, and the rare clone that gets away earns a huge one. So the tail of
the weights is measured too, by the shape of a Pareto law.
"""

from __future__ import annotations

import math

import numpy as np

from ssepld.analysis.overlap import Sample, choose_edges, clone_bound, living_sample, separation
from ssepld.analysis.point import Point
from ssepld.analysis.relaxation import Plateau, find_plateau
from ssepld.errors import InputError
from ssepld.models.base import Floats

_LINES = 32
#: A shortfall in ln Z that chance alone can cause in a sound run.
_LOG_Z_NOISE = 3.0
_LIVING = 128
_TIMES = 200
_BINS = 16
_TAUS_PER_BLOCK = 3
_TAUS_PER_TRANSIENT = 1.5
_GAIN, _GAIN_RANGE = 3.0, (0.2, 1.5)
#: The most uneven intervals, which make the far end of the tail.
_FAR_TAIL = 15
#: How many relaxation times before the end the ancestors are counted.
TAUS_BACK = 2

NAMES = {
    "n_runs": "number of finished runs",
    "relaxations": "observation time in relaxation times, t_obs/τ",
    "transient_shift": "rough relative bias of the mean rate from the transients",
    "population_shift": "rough relative bias of the mean rate from the finite population",
    "overlap": "least probability shared by p_ave and the living clones",
    "separation": "greatest separation |Δμ|/σ of the living clones from p_ave",
    "clone_bound": "clones needed, exp[(Δμ/σ)²]",
    "ancestors": f"distinct ancestors of the final clones, {TAUS_BACK}τ before the end",
    "effective_clones": "effective number of clones over a relaxation time",
    "ess_fraction": "effective share of the clones in a typical selection",
    "psi_shortfall": "share by which ψ lies below the bound from a slow state, beyond its noise",
    "psi_shift": "rough relative bias of ψ from the transients",
    "weight_variance": "relative variance that the weights gain in one relaxation time",
    "tail_shape": "Pareto shape of the largest weights; from 1/2 their variance is infinite",
    "ok": "whether every check passed",
}


def measure(point: Point) -> dict[str, float]:
    """Give the figures of one point. They are NaN if it has no lines or no finished run."""
    figures = dict.fromkeys(["tau", *NAMES], math.nan) | {"n_runs": len(point.runs)}
    if len(point.runs):
        figures["psi_shortfall"] = _shortfall(point)
    if not len(point.runs) or not point.has_lines:
        return figures
    point.require_end()
    if point.sample_times[-1] < point.times[-1] - 1e-6 * point.dt:
        raise InputError("result has lost its last living clones. Keep its sample_time whole.")
    flat = find_plateau(point, quiet=True)
    tau, every = float(flat.tau[0]), point.present("ess", "time")
    ancestors = point.read("ancestors", time=point.intervals).mean(axis=0)
    back = abs(point.times - (point.t_obs - max(TAUS_BACK * tau, point.dt))).argmin()
    overlap, distance = _worst_overlap(point, flat)
    noise = _growth_noise(point, flat)
    # One line's mean over the plateau is itself uncertain by about σ·√(2τ/t).
    chance = math.sqrt(2 * max(tau, point.dt / 2) / (len(point.runs) * len(flat.at) * point.dt))
    return figures | {
        "tau": tau,
        "relaxations": point.t_obs / tau if tau else math.inf,
        "transient_shift": _transient_shift(point, flat, float(ancestors[0])),
        "overlap": overlap,
        "separation": distance,
        "clone_bound": float(clone_bound(np.array(distance))),
        "ancestors": float(ancestors[back]),
        "effective_clones": 1 / max(noise, 1 / point.n_clones),
        "population_shift": noise * float(np.clip(_GAIN * (distance - chance), *_GAIN_RANGE)),
        "psi_shift": _psi_shift(point, flat),
        **_weight_tail(point, flat),
        "ess_fraction": float(np.median(point.read("ess", time=every))) / point.n_clones,
    }


def _shortfall(point: Point) -> float:
    """Say how far even the luckiest run lies below the bound. Older results store no bound."""
    if "psi_floor" not in point.data:
        return math.nan
    floor, psi = float(point.read("psi_floor").max()), point.read("psi")
    gap = floor - float(psi.max()) - _LOG_Z_NOISE / point.t_obs
    return gap / max(abs(floor), abs(float(psi.max()))) if gap > 0 else 0.0


def _worst_overlap(point: Point, flat: Plateau) -> tuple[float, float]:
    """Compare p_ave with the living clones: give the least overlap and the greatest separation."""
    at, overlaps, distances = flat.at[:: 1 + len(flat.at) // _TIMES], [], []
    for name in (point.increment, *point.slow):
        values = point.even_lines(name, at, _LINES)
        if values.ndim != 3 or not np.isfinite(values).all():
            continue
        ave, living = Sample(values.swapaxes(1, 2), flat), living_sample(point, name, flat, _LIVING)
        if name == point.increment and point.t_obs < point.dt:
            living.values = living.values * (point.dt / point.t_obs)
        edges = choose_edges([ave, living], _BINS)
        overlaps.append(np.minimum(ave.histogram(edges)[0], living.histogram(edges)[0]).sum())
        distances.append(abs(separation(ave.moments(), living.moments())[0][0]))
    return float(min(overlaps)), float(max(distances))


def _transient_shift(point: Point, flat: Plateau, first_ancestors: float) -> float:
    """Estimate the share of the mean rate that is due to the two transients.

    The final one is the step from the plateau to the last clones. The first is taken to mirror it,
    as it does for a reversible process, unless the lines show a larger one.
    """
    bulk = point.even_lines(point.increment, flat.at, _LINES)
    level, spread = bulk.mean(dtype=float), bulk.std(dtype=float)
    last = point.living(f"{point.increment}_living", slice(-1, None))
    last = last * (point.dt / point.durations(point.sample_times[-1:])[0])
    end = abs(last.mean() - level) - last.std() / math.sqrt(last.size) if point.s else 0.0
    first = point.even_lines(point.increment, slice(1))
    n_distinct = len(first) * min(first.shape[1], first_ancestors, _LINES)
    start = abs(first.mean() - level) - 4 * spread / math.sqrt(n_distinct)
    height = max(end, 0.0) + max(start, end, 0.0)
    # A current may average to zero, so its scale is also its spread over a relaxation time.
    tau = max(float(flat.tau[0]), point.dt)
    scale = max(abs(level), spread * math.sqrt(point.dt / tau))
    share = min(0.5, _TAUS_PER_TRANSIENT * tau / point.t_obs)
    return float(height / scale * share) if scale else 0.0


def _on_plateau(point: Point, flat: Plateau, name: str) -> Floats:
    """Give a record of every interval, by run, without the transients."""
    every = point.present(name, "time")
    at = point.between(point.data["time"].values[every], flat.burn_in, point.t_obs - flat.burn_in)
    return point.read(name, time=every[at])


def _psi_shift(point: Point, flat: Plateau) -> float:
    """Give the share of ψ that the two ends add, beyond their noise. Its scale includes s·a."""
    growth, psi = _on_plateau(point, flat, "log_growth"), point.read("psi")
    if growth.shape[1] < 2 or not point.s:
        return 0.0
    ends = psi - growth.mean(axis=1) / point.dt
    noise = 2 * ends.std(ddof=1) / math.sqrt(len(ends)) if len(ends) > 1 else 1 / point.t_obs
    scale = max(abs(psi.mean()), abs(point.s * point.read(point.biased_rate).mean()))
    return float(max(0.0, abs(ends.mean()) - noise) / scale) if scale else 0.0


def _weight_tail(point: Point, flat: Plateau) -> dict[str, float]:
    """Measure the weights by n/ESS − 1, their relative variance in each interval.

    In the most uneven intervals that is the square of one weight, over n. So Hill's estimator on
    those gives twice the shape. It is taken over the whole tail, and over its far end.
    """
    spreads = np.sort(point.n_clones / _on_plateau(point, flat, "ess") - 1, axis=None)[::-1]
    whole = int(min(len(spreads) / 5, 3 * math.sqrt(len(spreads))))
    counts = [count for count in (_FAR_TAIL, whole) if _FAR_TAIL <= count <= whole]
    shapes = [np.log(spreads[:m] / spreads[m]).mean() / 2 for m in counts if spreads[m] > 0]
    per_tau = spreads.mean() * max(flat.tau[0] / point.dt, 1.0) if len(spreads) else 0.0
    return {"weight_variance": float(per_tau), "tail_shape": float(max(shapes, default=math.nan))}


def _growth_noise(point: Point, flat: Plateau) -> float:
    """Give Dτ, from the variance of the population's growth over blocks of a few τ."""
    growth = _on_plateau(point, flat, "log_growth")
    if growth.size < 2:
        return 0.0
    tau = max(float(flat.tau[0]), point.dt)
    block = max(1, min(round(_TAUS_PER_BLOCK * tau / point.dt), growth.shape[1] // 3))
    totals = np.pad((growth - growth.mean()).cumsum(axis=1), ((0, 0), (1, 0)))
    variance = ((totals[:, block:] - totals[:, :-block]) ** 2).mean() / (1 - block / growth.size)
    return float(variance * tau / (block * point.dt))
