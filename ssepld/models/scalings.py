"""Quantities that a model reports as a constant times a general one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Scaling:
    """The quantity ``of``, times a factor."""

    of: str
    factor: Any


def diffusive(L: Any) -> dict[str, Scaling]:
    """Give the SSEP's multiples, which stay finite as the ring grows. L may be an array."""
    return {
        "lam": Scaling("s", L**2),
        "phi": Scaling("psi", L),
        "k": Scaling("mean_rate", 1 / L),
        "susceptibility": Scaling("variance_rate", L**-3),
    }
