"""The numbers that Brewer, Clark, Bradford and Jack print, in arXiv:1711.05095."""

from __future__ import annotations

from typing import NamedTuple


class Fit(NamedTuple):
    """A column of their Table 1 or 2: k∞ + A/x through two points, and k∞ with a third."""

    amplitude: float
    limit: float
    limit_with_third: float

    def at(self, x: float) -> float:
        """Recover a measurement, at one of the two values of x that the fit passes through."""
        return self.limit + self.amplitude / x


#: Table 1, at λ = 28, by L and selection.
TIME_FITS = {
    (20, "iid"): Fit(1.0, 0.3437, 0.3433),
    (20, "eq"): Fit(2.6, 0.3434, 0.3432),
    (50, "iid"): Fit(17.9, 0.3657, 0.3649),
    (50, "eq"): Fit(18.6, 0.3620, 0.3628),
    (80, "iid"): Fit(50.1, 0.3645, 0.3666),
    (80, "eq"): Fit(48.4, 0.3605, 0.3629),
}
#: Table 2, at λ = 50, by L and selection.
CLONE_FITS = {
    (50, "iid"): Fit(130, 0.2221, 0.2214),
    (50, "eq"): Fit(140, 0.2220, 0.2204),
    (80, "iid"): Fit(340, 0.2369, 0.2322),
    (80, "eq"): Fit(270, 0.2367, 0.2311),
}
#: Table 3: the efficiency on 64 cores, by the name that ``ssepld.Cluster`` gives the scheme.
MPI_EFFICIENCY = {"one_per_message": 0.755, "many_per_message": 0.862, "reduced": 0.893}

#: By L: the order of τ and the variance of the hops at λ = 28, and the clone bound at λ = 50.
RELAXATION_TIME = {50: 100, 80: 300}
HOP_VARIANCE = {50: 946, 80: 1450}
CLONE_BOUND = {50: 2160, 80: 49_300}

#: The test case of Section 6: seconds on one core, and the efficiency of 16 threads.
SERIAL_SECONDS = 5500
THREAD_EFFICIENCY = 0.99
