"""What a file says of a chain, whatever its format."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ssepld.errors import InputError
from ssepld.models.base import Floats, Ints


@dataclass
class Listing:
    """The entries of a matrix, or some edges. A weight is a rate or a probability."""

    n: int
    source: Ints
    target: Ints
    weight: Floats
    #: Gives the place of an entry in the file.
    where: Callable[[int], str]
    is_matrix: bool
    #: None if the states go by their numbers.
    labels: Sequence[str] | None = None
    #: "rates" or "probabilities", if the file says.
    values: str | None = None
    #: What the file calls the weights, if that is neither.
    heading: str = ""
    increment: Floats | None = None
    state: Floats | None = None
    initial: Any = None
    #: Columns of words that name the edges, such as PRISM's actions.
    channels: list[Sequence[str]] = field(default_factory=list)

    @property
    def states(self) -> Sequence[str]:
        return self.labels or [str(i) for i in range(self.n)]

    def sums(self, ends: Ints) -> Floats:
        with np.errstate(all="ignore"):
            return np.bincount(ends, self.weight, self.n).astype(float)


def require_plausible_size(n: int, entries: int) -> None:
    """Refuse a header that declares far more states than the file could hold."""
    if n < 2:
        raise InputError(f"It declares {n} states. A chain needs at least two.")
    if n > 2 * entries + 1000:
        raise InputError(
            f"It declares {n:,} states but lists only {entries:,} entries, so nearly all states "
            "would have no jump. Correct its line of sizes."
        )
