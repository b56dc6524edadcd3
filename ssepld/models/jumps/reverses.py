"""Pair each jump of a list with its reverse, for the entropy ln(w/w_reverse).

Parallel channels, such as two baths that flip one spin, are never added up: that would hide the
heat which flows from one to the other. A current tells which channel undoes which, since their
increments are opposite. Failing that, the first one there goes with the first one back.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ssepld.models.base import Floats, Ints


def _pairs(source: Ints, target: Ints) -> tuple[Ints, Ints]:
    """Number the pairs of ends: of each jump, and of its reverse."""
    n = max(source.max(initial=0), target.max(initial=0)) + 1
    return source * n + target, target * n + source


def unpaired(source: Ints, target: Ints) -> tuple[int, int]:
    """Give a jump with more channels than lead back, and how many do. Without one, give −1."""
    there, back = _pairs(source, target)
    ordered = np.sort(there)
    own, others = (
        ordered.searchsorted(x, "right") - ordered.searchsorted(x) for x in (there, back)
    )
    lacking = np.flatnonzero(own > others)
    return (int(lacking[0]), int(others[lacking[0]])) if len(lacking) else (-1, 0)


def lacks_reverse(jump: str, n_back: int) -> str:
    """Put what `unpaired` found into words."""
    if n_back:
        return f"{jump} has more parallel channels than the {n_back} by which it is undone"
    return f"{jump} has no reverse"


def reverses(source: Ints, target: Ints, counters: Iterable[Floats]) -> Ints:
    """Give each jump's reverse, if none is `unpaired`. The first current to tell decides."""
    there, back = _pairs(source, target)
    group = np.unique(there, return_inverse=True)[1]
    found = np.empty(len(source), np.int64)
    found[np.argsort(there, kind="stable")] = np.argsort(back, kind="stable")
    for increment in reversed(list(counters)):
        opposite = np.empty_like(found)
        opposite[np.lexsort((increment, there))] = np.lexsort((-increment, back))
        misfits = np.bincount(group, increment != -increment[opposite])
        contradicts = np.bincount(group, increment != -increment[found])
        found = np.where(((misfits == 0) & (contradicts > 0))[group], opposite, found)
    return found
