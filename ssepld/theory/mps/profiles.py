"""The chance of each site's values under p_end. (Those under p_ave fall out of a sweep.)

p_end is the left eigenvector itself, with the gauge taken off. It is summed as it stands, not
squared, so it needs fainter parts of the state than ψ does.
"""

from __future__ import annotations

import numpy as np

from ssepld.models.base import Floats
from ssepld.theory.mps.state import State
from ssepld.theory.mps.trellis import tables_of, walk

#: The step of a derivative, relative to the greatest local term.
_STEP = 1e-5


def _gauge_tables(state: State) -> dict[tuple[int, ...], Floats]:
    gauge = state.operator.gauge
    tables: dict[tuple[int, ...], Floats] = dict(gauge.pairs.items())
    return tables | {(place,): x for place, x in enumerate(gauge.singles + np.log(state.scales))}


def gauge_factors(state: State, sign: float) -> tuple[list[Floats], Floats]:
    """Give exp(±f) as a matrix product, and the logarithm that was taken out of each site."""
    n_sites, d = state.operator.jumps[:2]
    tables, factors, logs = _gauge_tables(state), [], []
    for layer in walk([np.zeros((1, d), np.int64)] * n_sites, tables):
        logs.append((sign * layer.score).max())
        factors.append(np.zeros((layer.source.max() + 1, d, len(layer.best_step))))
        factors[-1][layer.source, layer.value, layer.target] = np.exp(sign * layer.score - logs[-1])
    return factors, np.array(logs)


def final_shares(state: State) -> Floats:
    """Give them by place and value."""
    tensors, (factors, _) = list(state.tensors()), gauge_factors(state, -1.0)
    tensors[0] = tensors[0][-1:]
    endings = [np.ones((1, 1))]
    for tensor, factor in zip(tensors[::-1], factors[::-1], strict=True):
        ending = np.tensordot(tensor @ endings[-1], factor, ((1, 2), (1, 2)))
        endings.append(ending / np.abs(ending).max())
    beginning, shares = np.ones((1, 1)), []
    for tensor, factor, ending in zip(tensors, factors, endings[-2::-1], strict=True):
        by_value = np.tensordot(beginning, tensor, (0, 0)).transpose(1, 2, 0) @ factor.swapaxes(
            0, 1
        )
        shares.append((by_value * ending).sum(axis=(1, 2)))
        beginning = by_value.sum(axis=0) / np.abs(by_value).max()
    return np.array(shares) / np.sum(shares, axis=1, keepdims=True)


def _log_total(tensors: list[Floats], tables: dict[tuple[int, ...], Floats]) -> float:
    """Give ln|Σ vector(x)·exp(−Σ tables)|."""
    anything = [np.zeros((1, tensors[0].shape[1]), np.int64)] * len(tensors)
    vectors, log = np.ones((1, 1)), 0.0
    for tensor, layer in zip(tensors, walk(anything, tables), strict=True):
        steps = np.tensordot(vectors, tensor, 1)[layer.source, layer.value]
        vectors, least = np.zeros((len(layer.best_step), tensor.shape[2])), layer.score.min()
        np.add.at(vectors, layer.target, steps * np.exp(least - layer.score)[:, None])
        top = np.abs(vectors).max()
        vectors, log = vectors / top, log + np.log(top) - least
    return log


def final_misfit(state: State, psi: float, mean: float) -> float:
    """Test p_end, under which the generator's row sums must average to ψ. Gives the share missed.

    A state can stop changing with the bond while the bulk of p_end still lies beyond it.
    """
    jumps, s = state.operator.jumps, state.operator.s
    sums = jumps.rate * np.expm1(-s * jumps.increment) - s * jumps.integrand
    greatest = np.abs(sums).max(initial=0)
    if greatest == 0:
        return 0.0
    tensors, gauge, logs = list(state.tensors()), _gauge_tables(state), []
    tensors[0] = tensors[0][-1:]
    for step in (_STEP, -_STEP):
        tilt = tables_of(jumps, -step * sums / greatest)
        both = {key: gauge.get(key, 0) + tilt.get(key, 0) for key in gauge | tilt}
        logs.append(_log_total(tensors, both))  # type: ignore[arg-type]
    found = greatest * (logs[0] - logs[1]) / (2 * _STEP)
    return abs(found - psi) / max(abs(psi), abs(s * mean), greatest)
