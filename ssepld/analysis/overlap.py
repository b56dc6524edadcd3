"""The distributions p_ave and p_end, whose overlap decides how many clones are needed.

The living clones sample p_end, the distribution at the final time. Their distant ancestors sample
p_ave, the distribution in the bulk of a long trajectory. But every ancestor was once alive, so
p_ave is seen only where the living population reaches. A guide h moves the living population to
p_end·h, nearer to p_ave.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ssepld import checks
from ssepld.analysis.frame import each_point, require_runs
from ssepld.analysis.jackknife import estimate
from ssepld.analysis.point import Point
from ssepld.analysis.relaxation import Plateau, find_plateau
from ssepld.errors import InputError
from ssepld.models.base import Floats
from ssepld.results.description import described

_BINS, _FEWEST_BINS = 40, 12
_RECURRING = 0.015  # the share of a sample that one value must have to stand out
_MOST_LATTICE_BINS = 80
_MOST_BINS = 10_000
# Reweighting biases a mean by about one part in the effective sample size.
_SMALLEST_EFFECTIVE_SHARE = 0.25

_NAMES = {
    "width": "width of the bin",
    "p_ave": "probability p_ave, along the ancestral lines",
    "p_end": "probability p_end, at the final time",
    "p_living": "probability among the living clones, unweighted",
    "gaussian_ave": "Gaussian fit to p_ave",
    "gaussian_end": "Gaussian fit to p_end",
    "mean_ave": "mean of p_ave",
    "mean_end": "mean of p_end",
    "std_ave": "standard deviation of p_ave",
    "std_end": "standard deviation of p_end",
    "separation": "separation Δμ/σ of p_end from p_ave",
    "overlap": "probability shared by p_ave and p_end",
    "overlap_living": "probability shared by p_ave and the living clones",
    "clone_bound": "clones needed without a guide, exp[(Δμ/σ)²]",
    "bias": "bias of the mean of p_ave without a guide, from the Gaussian fits",
}
_DENSITY_NAMES = {
    name: _NAMES[name].replace("probability", "probability density")
    for name in ("p_ave", "p_end", "p_living")
}


class Sample:
    """Values over (run, time, clone), with weights that average to 1 at each time."""

    def __init__(self, values: Floats, flat: Plateau, weights: Floats | None = None) -> None:
        self.values, self.flat, self.weights = values, flat, weights

    def moments(self) -> tuple[Floats, Floats]:
        """Give replicates of the mean and of the standard deviation."""
        centre = self.values.mean(dtype=float)
        deviations = self.values - centre
        weighted = deviations if self.weights is None else deviations * self.weights
        first = self.flat.mean(weighted.mean(axis=2))
        second = self.flat.mean((weighted * deviations).mean(axis=2))
        return centre + first, np.sqrt(np.maximum(second - first**2, 0))

    def histogram(self, edges: Floats) -> Floats:
        """Give replicates of the probability of each bin."""
        n_times, n_clones = self.values.shape[1:]
        size, counts = len(edges) + 1, []
        for run, values in enumerate(self.values):
            cells = np.searchsorted(edges, values, side="right") - (values == edges[-1])
            cells += size * np.arange(n_times)[:, None]
            weights = None if self.weights is None else self.weights[run].ravel()
            count = np.bincount(cells.ravel(), weights, size * n_times).reshape(n_times, size)
            counts.append(count if len(self.values) == 1 else count.mean(axis=0, keepdims=True))
        return self.flat.mean(np.array(counts)[..., 1:-1]) / n_clones


def _gaps(samples: list[Sample]) -> Floats:
    """Give 0, and the steps between values that often recur. Narrower bins would make a comb."""
    gaps = [0.0]
    for sample in samples:
        values = sample.values.ravel()[:: 1 + sample.values.size // 20_000]
        distinct, counts = np.unique(values.astype(np.float32), return_counts=True)
        gaps += np.diff(distinct[counts > max(_RECURRING * len(values), 20)]).tolist()
    return np.array(gaps)


def choose_edges(samples: list[Sample], bins: Any = None) -> Floats:
    """Cover the samples with equal bins. By default, each holds equally many possible counts."""
    if checks.is_sequence(bins):
        edges = np.array(checks.each("bins", bins, checks.real))
        if len(edges) < 2 or (np.diff(edges) <= 0).any():
            raise InputError("bins is not a rising list of edges. Give that, or a number of bins.")
        return edges
    low = min(float(sample.values.min()) for sample in samples)
    high = max(float(sample.values.max()) for sample in samples)
    if not np.isfinite(high - low):
        raise InputError("observable has values that are not finite. Record one that is finite.")
    count = _BINS if bins is None else checks.integer("bins", bins, 1, _MOST_BINS)
    if low == high:
        return np.array([low - 0.5, low + 0.5])
    whole = high - low < 2**24 and all((each.values % 1 == 0).all() for each in samples)
    if bins is None and not whole and (gaps := _gaps(samples)).max() > (high - low) / count:
        even = len(gaps) > 2 and np.allclose(gaps[1:], gaps[1], 1e-3)
        width = gaps.max() if even else min(gaps.max(), (high - low) / _FEWEST_BINS)
        return high + width / 2 - width * np.arange((high - low) / width + 1.5)[::-1]
    if bins is not None or not whole:
        return np.linspace(low, high, count + 1)
    seen = np.concatenate([np.unique(sample.values) for sample in samples])
    step = np.gcd.reduce((seen - low).astype(np.int64))
    width = step * np.ceil(((high - low) / step + 1) / _MOST_LATTICE_BINS)
    return low - step / 2 + width * np.arange((high - low) // width + 2)


def separation(ave: tuple[Floats, Floats], other: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """Give Δμ/σ and σ from two means and standard deviations. σ² is the mean variance."""
    sigma = np.sqrt((ave[1] ** 2 + other[1] ** 2) / 2)
    return (other[0] - ave[0]) / np.where(sigma == 0, np.inf, sigma), sigma


def clone_bound(distance: Floats) -> Floats:
    return np.exp(np.minimum(distance**2, 300))


def _truncation_bias(distance: Floats, n_clones: int) -> Floats:
    """Give the shift, in σ, of a Gaussian p_ave that is cut off where p_end's last clone lies."""
    margin = -special.ndtri(1 / max(n_clones, 2)) - np.abs(distance)
    ratio = np.exp(-(margin**2) / 2 - special.log_ndtr(margin)) / np.sqrt(2 * np.pi)
    return np.sign(distance) * ratio


def _gaussian(edges: Floats, mean: float, std: float) -> Floats:
    return np.diff(special.ndtr((edges - mean) / std) if std else 1.0 * (edges > mean))


def living_sample(point: Point, name: str, flat: Plateau, most: int | None = None) -> Sample:
    """Sample the living clones as they are: past the first transient, and before a guide fades."""
    stop = point.t_obs - flat.burn_in * point.guided
    at = _comparable(point, name, point.between(point.sample_times, flat.burn_in, stop))
    return Sample(point.living(f"{name}_living", at, most), flat)


def _comparable(point: Point, name: str, at: Any) -> Any:
    """Leave out a short last interval from what is summed over intervals. Keep some sample."""
    times = point.sample_times
    if name in (point.increment, "weight"):
        at = at[point.is_whole(times[at])]
    if not len(at) and times[-1] < point.t_obs - 1e-6 * point.dt:
        raise InputError("result has only early living clones. Keep its sample_time whole.")
    return at if len(at) else np.array([(len(times) - 1) // 2])


def _end_sample(point: Point, name: str, flat: Plateau) -> Sample:
    """Undo a guide by reweighting, or else use the final clones, which are never guided."""
    at = _comparable(point, name, point.between(point.sample_times, flat.burn_in, point.t_obs))
    weights = point.living("living_weight", at)
    weights = weights / weights.mean(axis=2, keepdims=True)  # some of the sample may be cut off
    if 1 / (weights**2).mean(dtype=float) < _SMALLEST_EFFECTIVE_SHARE:
        at, weights = at[-1:], weights[:, -1:]
    return Sample(point.living(f"{name}_living", at), flat, weights)


def _window_samples(point: Point, name: str, flat: Plateau, window: int) -> list[Sample]:
    """Sum the increment over windows. Only the lines remember more than one interval."""
    if name != point.increment:
        raise InputError(f"window applies only to observable={point.increment!r}. Leave it out.")
    if window > len(flat.at):
        raise InputError(
            f"window={window} is longer than the plateau. Give at most {len(flat.at)} intervals."
        )
    if not (point.is_whole(point.times[-1:])[0] and np.isclose(point.times[-1], point.t_obs)):
        raise InputError(
            f"window={window} needs a whole last interval. Run with a t_obs that is a multiple of "
            f"dt={point.dt:g}."
        )
    values = point.lines(name, flat.at[: len(flat.at) // window * window])
    sums = values.reshape(*values.shape[:2], -1, window).sum(axis=3, dtype=float)
    last = point.lines(name, slice(-window, None)).sum(axis=2, dtype=float)
    return [Sample(sums.swapaxes(1, 2), flat), Sample(last[:, None], flat)]


def distributions(
    result: xr.Dataset,
    observable: str | None = None,
    *,
    window: int = 1,
    bins: Any = None,
    burn_in: float | None = None,
) -> xr.Dataset:
    """Give p_ave and p_end of an observable, their Gaussian fits, and what their overlap implies.

    The fits match the means μ and the variances, whose average is σ². With Δμ = μ_end − μ_ave,
    unguided cloning needs n_c ≳ exp[(Δμ/σ)²]. Its n_c clones reach to about z standard deviations
    from μ_end, where Φ(−z) = 1/n_c. Cutting p_ave off there shifts its mean by σ·Φ′(X)/Φ(X), with
    X = z − |Δμ|/σ. Both figures are optimistic: they see one observable, and too small a
    population underestimates Δμ. Guided runs measure them best.

    Parameters
    ----------
    result
        A result of ``run``, or of ``sweep`` with ``observe=``.
    observable
        The name of a recorded observable. The default is the increment, such as ``"hops"``.
    window
        Sum the increment over this many intervals. p_end then comes from the final clones alone,
        as it does if undoing a guide leaves an effective sample below a quarter of the whole.
    bins
        A number of equal bins, or their edges. The default suits whole numbers if it finds them.
    burn_in
        The time to leave out of p_ave at each end, as in :func:`plateau`.

    Returns
    -------
    xarray.Dataset
        Over ``value``, the centres of bins of ``width``: the probabilities ``p_ave``, ``p_end``,
        ``p_living`` (the population as it is, guided or not), ``gaussian_ave`` and
        ``gaussian_end``. Also ``mean_ave``, ``mean_end``, ``std_ave``, ``std_end``,
        ``separation`` (Δμ/σ), ``overlap`` (Σ min(p_ave, p_end)), ``overlap_living``,
        ``clone_bound`` and ``bias``. A guided run has no ``p_living`` over a window: it is NaN.
        If the model's state is real coordinates, the first five are densities: each probability
        is divided by ``width``.

    Examples
    --------
    >>> from ssepld import SSEP, run
    >>> result = run(SSEP(L=4), lam=10, n_clones=500, t_obs=500, observe="escape_rate", seed=1)
    >>> bonds = distributions(result, "escape_rate")
    >>> print(bonds.value.values, bonds.p_end.values.round(1))
    [2. 4.] [0.7 0.3]
    """
    window = checks.integer("window", window)
    are_densities = described(result := require_runs(result)).has_densities

    def analyse(point: Point) -> xr.Dataset:
        name, flat = point.observable(observable), find_plateau(point, burn_in)
        if window > 1:
            ave, end = _window_samples(point, name, flat, window)
        else:
            ave = Sample(point.lines(name, flat.at).swapaxes(1, 2), flat)
            end = _end_sample(point, name, flat)
        living = living_sample(point, name, flat) if point.guided and window == 1 else end
        edges = choose_edges([ave, end, living], bins)
        p_ave, p_end = ave.histogram(edges), end.histogram(edges)
        p_living = p_end if living is end else living.histogram(edges)
        if point.guided and window > 1:
            p_living = np.full_like(p_end, np.nan)
        fits = {"ave": ave.moments(), "end": end.moments()}
        distance, sigma = separation(fits["ave"], fits["end"])
        unit = np.diff(edges) if are_densities else 1.0
        variables = (
            estimate("p_ave", p_ave / unit, "value")
            | estimate("p_end", p_end / unit, "value")
            | estimate("p_living", p_living / unit, "value")
            | estimate("separation", distance)
            | estimate("overlap", np.minimum(p_ave, p_end).sum(axis=1))
            | estimate("overlap_living", np.minimum(p_ave, p_living).sum(axis=1))
            | estimate("clone_bound", clone_bound(distance))
            | estimate("bias", sigma * _truncation_bias(distance, point.n_clones))
        )
        for which, (mean, std) in fits.items():
            variables |= estimate(f"mean_{which}", mean) | estimate(f"std_{which}", std)
            variables[f"gaussian_{which}"] = ("value", _gaussian(edges, mean[0], std[0]) / unit)
        attrs = point.naming(name)
        if window > 1:
            attrs["observable_long_name"] = f"{name} in {window} intervals"
        centres = (
            "value",
            (edges[1:] + edges[:-1]) / 2,
            {"long_name": attrs["observable_long_name"]},
        )
        coords = {"value": centres, "width": ("value", np.diff(edges))}
        return xr.Dataset(variables, coords, attrs | {"window": window})

    names = _NAMES | _DENSITY_NAMES if are_densities else _NAMES
    return each_point("distributions", result, analyse, names)
