"""Numbers that each result carries through any join, so that a wrong join shows.

xarray keeps only the first dataset's attributes, and may override scalar coordinates too. A data
variable always survives. The marks are whole numbers that a float holds exactly.

``run_id``
    A hash of the run's random streams, with check bits that an average of several would fail.
``setup_id``
    Three hashes: of the parameters in `STATED`, of the number of clones, and of all the others.
``model_id``
    The kind of geometry, and two hashes: of what the model keeps at all values of its parameters,
    and of its whole identity. Estimates and analyses carry it too.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ssepld.compiled.streams import derive_key

#: Parameters that coordinates also give. A model need not have the last.
STATED = ("s", "t_obs", "dt", "L")
_CHECK, _THIRD = 4093, 1 << 17
#: The ranges of the three parts of ``model_id``. Bits are left over, so a mean rounds back to it.
_KIND, _SERIES, _IDENTITY = 1 << 8, 1 << 18, 1 << 22
#: Files hold these codes, so kinds are only ever added. Arithmetic on a mark seldom gives one.
_KINDS = ("other", "ring", "line", "grid", "network", "states", "coordinates", "counts")
_CODES = {kind: 101 + 2 * place for place, kind in enumerate(_KINDS)}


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


def others_in(setup: float) -> int:
    """Give the mark of the model, the guide and the methods."""
    return int(setup) % _THIRD


def series_mark(*parts: Any) -> int:
    return derive_key(*parts) % _SERIES


def model_id(kind: str, series: int, identity: Any) -> float:
    leading = derive_key(identity) % _IDENTITY * _SERIES + series
    return float(leading * _KIND + _CODES.get(kind, _CODES["other"]))


def series_in(mark: float) -> int:
    return int(mark) // _KIND % _SERIES


def kind_in(mark: float) -> str:
    """Give the kind of geometry in a ``model_id``, or '' if the number is not one."""
    return next((kind for kind, code in _CODES.items() if code == mark % _KIND), "")
