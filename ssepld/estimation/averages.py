"""What a stage says beyond ψ and the mean rate: the variance, the counters and the observables.

They come from `ssepld.cloning.look_back`, and are read as `ssepld.estimation.evidence` reads the
mean rate: extrapolated in the population, with the same signs of faults and the same error bar.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ssepld.cloning.look_back import OBSERVED
from ssepld.cloning.problem import Record
from ssepld.estimation.evidence import BURN_IN_LAGS, Measured, Reading, read
from ssepld.estimation.settings import SearchSettings
from ssepld.models.base import Floats

#: What is left of a transient after two lags, as a share of what the second lag removed. It is
#: 1/6 for a lag of two relaxation times, so this allows for a τ that is nearly half as long again.
_LEFT = 1 / 3
#: Correlations are taken to fall at least by this factor in a lag, however little was seen of that.
_SLOWEST_DECAY = 0.9
#: Errors from which the correlation across a whole block is real, so that its decay can be read.
_CORRELATED = 3.0
#: Runs have not mixed if they differ from each other by this multiple of the variance within one.
#: For independent samples it would be a tenth.
_UNMIXED = 2.0
_ROUNDING = 1e-14  # relative, of a product of gains
APART = "differs between runs from independent starts"


@dataclass(frozen=True)
class Averages:
    #: The covariance rates of A and the counters, A first.
    covariance: Reading
    counters: Reading
    #: Each observable's mean under p_ave.
    observed: Mapping[str, Reading]
    #: The states that each such mean rests on, and the rounding error of each covariance.
    n_states: int
    rounding: Floats
    #: For each observable, the most by which runs that have not mixed scatter in any entry.
    unmixed: Mapping[str, float]


def _covariances(gains: Floats, products: Floats) -> Floats:
    """Give what each block adds to the covariance, along the third axis from the end.

    The centre is the mean of all large runs. A run's own would hide what its clones have in common.
    """
    centre = gains[:, 0].mean(axis=0)
    excess = gains - centre
    oldest = (..., -1, None, slice(None), None)
    terms = products - excess[oldest] * centre[..., None, :] - centre[oldest] * gains[..., None, :]
    terms[..., -1, :, :] /= 2
    return terms + terms.swapaxes(-1, -2)


def _left_out(terms: Floats) -> Measured:
    """Judge the correlations beyond the blocks, as a geometric series."""
    far, near = (Measured.of(terms[:, 0, :, block].mean(axis=1)) for block in (0, 1))
    size = np.abs(far.value)
    decay = np.minimum(size / np.maximum(np.abs(near.value), 1e-300), _SLOWEST_DECAY)
    share = np.where(size > _CORRELATED * far.error, np.maximum(decay / (1 - decay), _LEFT), _LEFT)
    return Measured(share * far.value, share * far.error)


def _unmixed(values: Floats) -> float:
    """Look at one quantity, by run and time."""
    between, within = values.mean(axis=1).var(axis=0), values.var(axis=1).mean(axis=0)
    return math.sqrt(np.max(between, where=between > _UNMIXED * within, initial=0.0))


def read_averages(
    pairs: Mapping[int, Sequence[Record]], sizes: tuple[int, int], lag_time: float, order: float
) -> Averages | None:
    """Analyse numbered pairs of runs. Those in a checkpoint of release 0.2 have no look-back."""
    pairs = {i: pair for i, pair in pairs.items() if all("gains" in run for run in pair)}
    if len(pairs) < 2:
        return None
    guides, ratio = np.array(list(pairs)) % 2, sizes[0] / sizes[1]

    def series(name: str) -> Floats:
        return np.array([[run[name][BURN_IN_LAGS:] for run in pair] for pair in pairs.values()])

    def oldest(values: Floats) -> Reading:
        # The same block or state, read a lag sooner.
        change = (values[:, 0, :-1, -2] - values[:, 0, 1:, -1]).mean(axis=1)
        return read(values[:, :, :, -1], guides, ratio, order, lag_bias=Measured.of(_LEFT * change))

    gains, products = series("gains"), series("products")
    terms = _covariances(gains, products) / lag_time
    names = [name for name in next(iter(pairs.values()))[0] if name.startswith(OBSERVED)]
    return Averages(
        read(terms.sum(axis=3), guides, ratio, order, lag_bias=_left_out(terms)),
        oldest(gains[..., 1:] / lag_time),
        {name.removeprefix(OBSERVED): oldest(series(name)) for name in names},
        len(pairs) * sizes[0] * gains.shape[2],
        _ROUNDING * np.abs(products).max(axis=(0, 1, 2, 3)) / lag_time,
        {name.removeprefix(OBSERVED): _unmixed(series(name)[:, 0, :, -1]) for name in names},
    )


def unsettled(reading: Reading, rtol: float, settings: SearchSettings) -> str:
    """Say what shows that a mean has not settled, or give ''. A profile has many chances to."""
    if not (entries := np.size(reading.value)):
        return ""
    # A shift within the noise of the mean is counted in its error, and needs no longer lag.
    harmless = np.fmax(rtol / 2 * np.fmax.reduce(abs(reading.value), None), reading.mean.error)

    def shows(sign: Measured, share: float, errors: float) -> bool:
        return sign.exceeds(share * harmless, math.sqrt(errors**2 + 2 * math.log(entries)))

    if shows(reading.between_guides, settings.drift_share, settings.guide_errors):
        return APART
    if shows(reading.drift, settings.drift_share, settings.drift_errors):
        return "has not settled"
    if shows(reading.lag_bias, settings.bias_share, settings.lag_errors):
        return "still depends on the lag"
    return ""
