"""Two numbers that each run carries through any join, so that a wrong join shows.

xarray keeps only the first dataset's attributes, and may override scalar coordinates too. A data
variable over ``run`` always survives. Both marks are whole numbers that a float holds exactly.

``run_id``
    A hash of the run's random streams, with check bits that an average of several would fail.
``setup_id``
    A hash of the parameters that coordinates also give, beside a hash of all the others.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ssepld.compiled.streams import derive_key

#: The parameters in the first half of ``setup_id``. A model need not have the last.
STATED = ("s", "n_clones", "t_obs", "dt", "L")
_CHECK, _HALF = 4093, 1 << 26


def run_id(key: int) -> float:
    return float(key % (1 << 40) * _CHECK + 1)


def are_intact(ids: Any) -> bool:
    """Say whether all these values of ``run_id`` are as a run left them, or missing."""
    return bool(((ids % _CHECK == 1) | np.isnan(ids)).all())


def stated_mark(values: Iterable[Any]) -> int:
    return derive_key(*(f"{float(value):.9g}" for value in values)) % _HALF


def setup_id(stated: Iterable[Any], *others: str) -> float:
    return float(stated_mark(stated) * _HALF + derive_key(*others) % _HALF)


def stated_part(ids: Any) -> Any:
    return ids // _HALF
