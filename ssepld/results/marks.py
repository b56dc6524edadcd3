"""Two numbers that each run carries through any join, so that a wrong join shows.

xarray keeps only the first dataset's attributes, and may override scalar coordinates too. A data
variable over ``run`` always survives. Both marks are whole numbers that a float holds exactly.

``run_id``
    A hash of the run's random streams, with check bits that an average of several would fail.
``setup_id``
    Three hashes: of the parameters in `STATED`, of the number of clones, and of all the others.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ssepld.compiled.streams import derive_key

#: Parameters that coordinates also give. A model need not have the last.
STATED = ("s", "t_obs", "dt", "L")
_CHECK, _THIRD = 4093, 1 << 17


def run_id(key: int) -> float:
    return float(key % (1 << 40) * _CHECK + 1)


def are_intact(ids: Any) -> bool:
    """Say whether all these values of ``run_id`` are as a run left them, or missing."""
    return bool(((ids % _CHECK == 1) | np.isnan(ids)).all())


def mark_of(values: Iterable[Any]) -> int:
    return derive_key(*(f"{float(value):.9g}" for value in values)) % _THIRD


def setup_id(stated: Iterable[Any], n_clones: int, *others: str) -> float:
    labels = mark_of(stated) * _THIRD + mark_of([n_clones])
    return float(labels * _THIRD + derive_key(*others) % _THIRD)


def labels_in(setup: float) -> tuple[int, int]:
    """Give the marks of the stated parameters and of the number of clones."""
    return divmod(int(setup) // _THIRD, _THIRD)
