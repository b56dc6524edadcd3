"""The runs behind the figures, in the order in which they are made.

A point is one choice of parameters, and its repeats have the seeds 1, 2, ... Figures that need the
same point share its runs. The defaults are the paper's standard test case.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

SELECTIONS = ("eq", "iid")
BIASES = (10, 16, 18, 20, 22, 24, 26, 28, 32, 38, 44, 50)
FEW_BIASES = (10, 16, 22, 28, 38, 50)


@dataclass(frozen=True)
class Point:
    """The parameters of a run of the half-filled SSEP, without its seed."""

    L: int
    lam: int
    n_clones: int = 10**5
    t_obs: int = 10**4
    dt: int = 10
    selection: str = "eq"
    dynamics: str = "vector"

    @property
    def is_observed(self) -> bool:
        """Whether to keep averages without the transients too. That changes no other number."""
        return self in TRANSITION or self in STEERED or self in OVERLAP


@dataclass(frozen=True)
class Target:
    """A long-time answer that ``estimate`` is to find, with parameters of its own choice."""

    L: int
    lam: int
    rtol: float = 0.01


def grid(**axes: Iterable[Any]) -> list[Point]:
    """Give a point for each combination of the values."""
    return [Point(**dict(zip(axes, row, strict=True))) for row in product(*axes.values())]


KYMOGRAPHS = grid(L=[50], lam=[0, 20, 30, 50])
TRANSITION = grid(L=[50, 40, 20], lam=BIASES)
STEERED = grid(L=[80], lam=BIASES, n_clones=[256], t_obs=[50_000], dt=[20], dynamics=["steered"])
INTERVAL = grid(L=[50], lam=[28], dt=[2, 5, 10, 25, 50, 100], selection=SELECTIONS)
TIME_BY_BIAS = grid(L=[50], lam=BIASES, t_obs=[10**2, 10**3])
TIME_BY_SIZE = grid(
    L=[50, 20, 80], lam=[28], t_obs=[10**n for n in range(1, 6)], selection=SELECTIONS
)
TRANSIENTS = [Point(50, 28, n_clones=10**6), Point(80, 28)]
CLONES_BY_BIAS = grid(L=[80], lam=FEW_BIASES, n_clones=[10**3, 10**4, 10**5])
MILLIONS = grid(L=[80], lam=[28, 38], n_clones=[10**6])
CLONES_BY_SIZE = grid(
    L=[50, 80], lam=[50], n_clones=[10**n for n in range(2, 7)], selection=SELECTIONS
)
OVERLAP = grid(L=[50, 80], lam=[50], n_clones=[10**6])
#: Ten relaxation times or more, at an eighth of one between selections.
PROFILES = [Point(L, 50, 8, L**2 // 2, L**2 // 400, dynamics="steered") for L in (40, 200, 1000)]
TARGETS = [Target(L, lam) for L in (80, 200, 1000) for lam in (50, 38, 28, 22, 16, 10)]
# So near the transition, a ring of 1,000 sites is beyond `estimate`: see the manual's limits.
TARGETS.remove(Target(1000, 22))

Job = tuple[Point | Target, int]


def _of_size(points: Iterable[Point], low: float, high: float) -> list[Point]:
    """Keep the points whose work, n_clones × t_obs, lies between two bounds."""
    return [point for point in points if low <= point.n_clones * point.t_obs <= high]


def schedule() -> list[Job]:
    """List each run as a point and a seed. Every figure gets data before any gets more repeats."""
    tables = TIME_BY_SIZE + CLONES_BY_SIZE
    up_to_50 = [p for p in tables + TIME_BY_BIAS + INTERVAL + TRANSITION if p.L <= 50]
    stages: list[tuple[Sequence[Point | Target], int]] = [
        (TRANSITION + INTERVAL, 1),
        (STEERED + [t for t in TARGETS if t.L < 1000 or t.lam > 30], 1),
        (STEERED + INTERVAL + _of_size(tables + TIME_BY_BIAS + CLONES_BY_BIAS, 0, 1e8), 4),
        (_of_size(tables, 0, 1e9) + INTERVAL + TRANSITION + CLONES_BY_BIAS, 4),
        (tables + MILLIONS + TARGETS, 1),
        (_of_size(up_to_50, 0, 1e9), 10),
        (up_to_50, 10),
        (STEERED + _of_size(tables, 0, 1e8), 10),
        (tables, 4),
    ]
    runs = [
        (p, seed) for points, repeats in stages for seed in range(1, repeats + 1) for p in points
    ]
    return list(dict.fromkeys(runs))
