"""The capability of giving a drift and a noise, which is what a grid solver needs."""

from __future__ import annotations

from abc import abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssepld.models.base import Floats, Model, Runaway
from ssepld.models.linear_system import LinearSystem


class Coefficients(NamedTuple):
    """Of dx = F dt + σ dW and dA = g dt + c∘dx, by state. They are NaN where there are none."""

    drift: Floats
    #: D = σσᵀ.
    covariance: Floats
    integrand: Floats
    current: Floats


class Region(NamedTuple):
    """Where a biased process may be found. Each array has an entry for each coordinate."""

    low: Floats
    high: Floats
    #: Limits that it cannot cross, such as a point at which the noise vanishes. Most are infinite.
    floor: Floats
    ceiling: Floats
    #: Whether anything depends on that coordinate.
    matters: NDArray[np.bool_]


class Diffusing(Model):
    """A model whose states are real coordinates, with the periods of its geometry."""

    @abstractmethod
    def coefficients(self, states: Floats) -> Coefficients:
        """Evaluate the equation in these states, which have a row each."""

    @abstractmethod
    def region(self, s: float) -> Region:
        """Guess where to look."""

    @abstractmethod
    def runaway(self, s: float) -> Runaway | None:
        """Say why there is no finite ψ at this bias, if that can be seen."""

    @abstractmethod
    def linear_system(self) -> LinearSystem | None:
        """Give the linear system that the model is, if it is one."""
