"""Jets: the three Taylor coefficients of a quantity in ε, at the bias s − ε, along the first axis.

The jet of ln Z is (ln Z, ⟨A⟩, var A/2). Dividing by the jet of Z after each step of an evolution
prevents overflow, and keeps the mean from swamping the variance.
"""

from __future__ import annotations

import numpy as np

from ssepld.models.base import Floats


def times(a: Floats, b: Floats, product: np.ufunc = np.multiply) -> Floats:
    """Multiply two jets."""
    return np.array([sum(product(a[i], b[k - i]) for i in range(k + 1)) for k in range(3)])


def log(jet: Floats, less_one: Floats | None = None) -> Floats:
    """Give the logarithm. ``less_one`` is the jet less 1, found apart: it serves if it is small."""
    value = np.log(jet[0])
    if less_one is not None:
        small = np.abs(less_one[0]) < 0.5
        value = np.where(small, np.log1p(less_one[0]), value)
        jet = np.where(small, [1 + less_one[0], *less_one[1:]], jet)
    first, second = jet[1:] / jet[0]
    return np.array([value, first, second - first**2 / 2])


def normalised(jet: Floats) -> tuple[Floats, Floats]:
    """Divide a jet by its sum over the states, on the second axis. Gives that sum too."""
    total = jet.sum(axis=1, keepdims=True)
    first, second = total[1:] / total[0]
    inverse = np.array([np.ones_like(first), -first, first**2 - second]) / total[0]
    return times(jet, inverse), total[:, 0]


def weighted(laws: Floats, logs: Floats) -> tuple[Floats, Floats]:
    """Weigh each state by the exponential of a jet. Each column of ``laws`` is one distribution.

    Gives them normalised again, and the logarithm of each one's mean weight. That keeps its
    relative accuracy however small it is, and however large.
    """
    value, mean, half_variance = logs[:, :, None]
    peak = (np.log(laws[0]) + value).max(axis=0)
    factor = np.exp(np.minimum(value - peak, 700))
    total = (laws[0] * factor).sum(axis=0)
    excess = np.expm1(np.minimum(value, 700))
    is_small = (laws[0] * np.abs(excess)).sum(axis=0) < 0.5
    growth = np.where(is_small, np.log1p((laws[0] * excess).sum(axis=0)), peak + np.log(total))
    chance, first, second = laws * (factor / total)
    gain = (first + chance * mean).sum(axis=0)
    apart = mean - gain
    second += first * apart + chance * (apart**2 / 2 + half_variance)
    first += chance * apart
    # What rounding has left in the first order would count again at every later step.
    rest = first.sum(axis=0)
    first -= chance * rest
    spread = second.sum(axis=0) - rest**2 / 2
    second -= chance * second.sum(axis=0) + first * rest
    return np.array([chance, first, second]), np.array([growth, gain, spread])
