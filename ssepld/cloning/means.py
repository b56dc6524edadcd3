"""Means over a population, in fixed point, so that the order of its clones is irrelevant."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssepld.compiled.jit import kernel
from ssepld.models.base import Floats, Ints

#: Turns values by clone and column into means by run and column.
Means = Callable[[NDArray[Any]], Floats]


@kernel
def largest_by_run(values: NDArray[Any], bounds: Ints) -> Floats:
    """Give the largest magnitudes. Run r has the clones from ``bounds[r]`` to the next bound."""
    largest = np.zeros((len(bounds) - 1, values.shape[1]))
    for run in range(len(largest)):
        for i in range(bounds[run], bounds[run + 1]):
            for column in range(values.shape[1]):
                size = math.inf if math.isnan(values[i, column]) else abs(values[i, column])
                largest[run, column] = max(largest[run, column], size)
    return largest


@kernel
def scales_for(largest: Floats, units: Floats) -> Floats:
    """Give the powers of two that bring each largest value just below its run's unit."""
    scales = np.empty_like(largest)
    for run in range(len(largest)):
        for column in range(largest.shape[1]):
            power = max(math.frexp(largest[run, column])[1], -900)
            scales[run, column] = math.ldexp(units[run], -power)
            if math.isinf(largest[run, column]):  # whole numbers would hide that it has no mean
                scales[run, column] = math.nan
    return scales


@kernel
def whole_sums(values: NDArray[Any], bounds: Ints, scales: Floats) -> Ints:
    """Round the scaled values to whole numbers, and add them up exactly."""
    sums = np.zeros(scales.shape, np.int64)
    for run in range(len(sums)):
        for i in range(bounds[run], bounds[run + 1]):
            for column in range(values.shape[1]):
                sums[run, column] += np.int64(np.rint(values[i, column] * scales[run, column]))
    return sums
