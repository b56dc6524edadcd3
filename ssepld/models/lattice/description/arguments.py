"""Check the initial state of a `LatticeModel`."""

from __future__ import annotations

from typing import Any

import numpy as np

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.base import Ints


def read_state(initial: Any, L: int, n_values: int) -> Ints:
    values = list(initial) if checks.is_sequence(initial) else []
    if len(values) != L:
        raise InputError(
            f"initial is neither a function nor a state of L={L} sites. Give one value per site, "
            "or write `def initial(state, site, value):`."
        )
    values = [int(value) if isinstance(value, bool | np.bool_) else value for value in values]
    return np.array(
        [checks.integer(f"initial[{i}]", v, 0, n_values - 1) for i, v in enumerate(values)],
        np.int64,
    )
