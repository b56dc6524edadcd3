"""The chance of each site's values under p_end. (Those under p_ave fall out of a sweep.)

p_end is the left eigenvector itself, with the gauge taken off. It is summed as it stands, not
squared, so it needs fainter parts of the state than ψ does.
"""

from __future__ import annotations

import numpy as np

from ssepld.models.base import Floats
from ssepld.theory.mps.state import State
from ssepld.theory.mps.trellis import walk


def gauge_factors(state: State, sign: float) -> tuple[list[Floats], Floats]:
    """Give exp(±f) as a matrix product, and the logarithm that was taken out of each site."""
    gauge, factors, logs = state.operator.gauge, [], []
    n_sites, d = gauge.singles.shape
    tables: dict[tuple[int, ...], Floats] = dict(gauge.pairs.items())
    tables |= {(place,): row for place, row in enumerate(gauge.singles + np.log(state.scales))}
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
