"""The counters of a chain: what each adds at every jump, and in every state."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.base import Floats
from ssepld.models.chain.description.matrices import Entries
from ssepld.models.jumps.reverses import lacks_reverse, reverses, unpaired


def _has_pairs(value: Any, entries: Entries) -> bool:
    keys = list(value) if isinstance(value, Mapping) else []
    return any(isinstance(k, tuple) and len(k) == 2 and k not in entries.labels for k in keys)


def split(value: Any, entries: Entries, is_matrix: bool) -> tuple[Any, Any]:
    """Tell from its form whether a counter is given by jump, by state, or in both parts."""
    if hasattr(value, "tocsr"):  # one kind of sparse matrix is also a dictionary
        return value, None
    if isinstance(value, Mapping) and value:
        parts = {"jumps" if key == "increment" else key: part for key, part in value.items()}
        if parts.keys() <= {"jumps", "state"} and not any(key in entries.labels for key in value):
            return parts.get("jumps"), parts.get("state")
    if callable(value) or isinstance(value, Mapping):
        return (value, None) if _has_pairs(value, entries) else (None, value)
    if hasattr(value, "ndim"):
        is_flat = value.ndim == 1
    else:
        is_flat = checks.is_sequence(value) and not any(map(checks.is_sequence, value))
    return (None, value) if is_matrix and is_flat else (value, None)


def read_jumps(increments: Any, entries: Entries, otherwise: Callable[[Any], Floats]) -> Floats:
    """Give the increment of every jump, from a dictionary by pairs of states or another form."""
    if not isinstance(increments, Mapping) or hasattr(increments, "tocsr"):
        return otherwise(increments)
    labels, found = entries.labels, np.zeros(len(entries.source))
    cells = entries.source * labels.n + entries.target  # in order
    for pair, value in increments.items():
        if not (isinstance(pair, tuple) and len(pair) == 2):
            raise InputError(f"jumps has the key {pair!r}. Give pairs of states, such as (0, 1).")
        source, target = (labels.find("jumps", end) for end in pair)
        first, stop = cells.searchsorted(source * labels.n + target + np.arange(2))
        if first == stop:
            raise InputError(f"jumps has {pair!r}, which is no jump of this chain. Leave it out.")
        found[first:stop] = checks.real(f"jumps[{pair!r}]", value)
    return found


def _name(entries: Entries, jump: int) -> str:
    source, target = (entries.labels[end[jump]] for end in (entries.source, entries.target))
    return f"the jump from state {source} to state {target}"


def one_way_jump(entries: Entries) -> str:
    """Say which of these jumps has no reverse, or give ''."""
    jump, n_back = unpaired(entries.source, entries.target)
    return lacks_reverse(_name(entries, jump), n_back) if jump >= 0 else ""


def shut_reverse(edges: Entries) -> str:
    """Say which edge has a reverse of rate 0. Leaving those out would join unlike channels."""
    if edges.weight.all() or one_way_jump(edges):
        return ""
    back = edges.weight[reverses(edges.source, edges.target, [])]
    shut = np.flatnonzero((edges.weight > 0) & (back == 0))
    return f"the reverse of {_name(edges, shut[0])} never happens" if len(shut) else ""


def entropy(entries: Entries, counters: list[Floats]) -> Floats:
    """Give ln(w/w_reverse) for each jump."""
    logs = np.log(entries.weight)
    return logs - logs[reverses(entries.source, entries.target, counters)]
