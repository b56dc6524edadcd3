"""Means over a population, in fixed point, so that the order of its clones is irrelevant."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssepld.cloning.selection import weight_unit
from ssepld.models.base import Floats

#: Turns values by clone and column into means by run and column.
Means = Callable[[NDArray[Any]], Floats]
#: Reduces an array over the ranks.
Combine = Callable[[np.ufunc, NDArray[Any]], NDArray[Any]]


def fixed_point_means(
    held: Sequence[int], n_clones: Sequence[int], combine: Combine = lambda operation, own: own
) -> Means:
    """Give the `Means` of runs that lie end to end. Of each one's clones, so many are held here."""
    firsts, sizes = np.cumsum([0, *held[:-1]]), np.array(n_clones)[:, None]
    units = np.array([[weight_unit(n)] for n in n_clones])

    def reduced(operation: np.ufunc, values: NDArray[Any]) -> NDArray[Any]:
        if not len(values):  # a rank may hold no clone
            values = np.zeros((1, values.shape[1]), values.dtype)
        return combine(operation, operation.reduceat(values, firsts))

    def means(values: NDArray[Any]) -> Floats:
        largest = reduced(np.maximum, np.abs(values, dtype=float))
        scales = np.ldexp(units, -np.maximum(np.frexp(largest)[1], -900))
        scaled = values * (np.repeat(scales, held, axis=0) if len(held) > 1 else scales)
        with np.errstate(invalid="ignore"):
            whole = np.rint(scaled, out=scaled).astype(np.int64)
        return np.where(np.isfinite(largest), reduced(np.add, whole) / sizes / scales, np.nan)

    return means
