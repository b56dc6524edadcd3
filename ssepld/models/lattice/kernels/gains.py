"""How a guide of local patterns steers the moves of a lattice.

What a move would change is learnt by making it on a copy of the state. Its *gain* is what those
changes would add to ln h, and its rate is multiplied by e^gain. The weight takes off the gain of
each jump made. So the method is exact even where a gain is wrong, as it would be for a move that
writes further from its site than any that was seen beforehand.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ssepld.models.base import Floats, Ints
from ssepld.models.lattice.kernels.calls import (
    JUMP,
    Code,
    Work,
    change_state,
    check_value,
    inline,
    note,
)
from ssepld.models.lattice.kernels.geometry import Around, count_around, site_around
from ssepld.models.lattice.kernels.ledger import Ledger
from ssepld.models.lattice.kernels.windows import Windows, gain_of_change, shift

U = np.uint64
#: A move that changes more sites than this is not steered.
MOST_CHANGES = 8


class Chart(NamedTuple):
    """A guide at one bias, and the sites around a jump that it must look at."""

    s: float
    tilts: Floats
    theta: Floats
    windows: Windows
    #: Sites that the jump may write to; whose moves it may alter; and whose gains it may alter.
    written: Around
    altered: Around
    regained: Around
    #: Whether the last two lie around each site that has changed, and not only the jump's own.
    by_change: bool


class View(NamedTuple):
    """What the guide knows of one clone."""

    #: The state as the guide has seen it, a copy to try moves on, and the windows' entries.
    known: Ints
    trial: Ints
    entries: Ints
    #: For each move: its rate without the gain, the gain, and the sites it changes, and by what.
    ungained: Floats
    gains: Floats
    n_changes: Ints
    changes: Ints
    #: The sites around which the latest jump has outdated something.
    centres: Ints


def empty_view(n_sites: int, n_moves: int, chart: Chart) -> View:
    n, most = (
        n_sites * n_moves * bool(len(chart.theta)),
        min(MOST_CHANGES, chart.written.counts.max()),
    )
    (known, trial), (ungained, gains) = np.zeros((2, n_sites), np.int64), np.zeros((2, n))
    entries, n_changes = np.zeros(len(chart.windows.origins), np.int64), np.zeros(n, np.int64)
    changes, centres = np.zeros((n, most, 2), np.int64), np.zeros(n_sites + 1, np.int64)
    return View(known, trial, entries, ungained, gains, n_changes, changes, centres)


@inline
def try_move(code: Code, work: Work, chart: Chart, view: View, site: int, move: int) -> None:
    """Note what a possible move would change."""
    at, count, sound = U(site * code.n_moves + move), 0, True
    note(work, JUMP, site, move)
    change_state(code.jump, view.trial, site, move)
    for i in range(count_around(chart.written, site)):
        other = U(site_around(chart.written, site, i, len(view.known)))
        value, old = view.trial[other], view.known[other]
        if value != old:
            sound &= (0 <= value < code.n_values) & (count < view.changes.shape[1])
            if sound:
                view.changes[at, U(count), 0], view.changes[at, U(count), 1] = other, value - old
            view.trial[other], count = old, count + 1
    view.n_changes[at] = count if sound else 0


@inline
def _gain(chart: Chart, view: View, at: Any) -> float:
    """Add up a move's changes one by one, each seen after those before it."""
    gain, count = 0.0, view.n_changes[at]
    for k in range(count):
        site, change = view.changes[at, U(k), 0], view.changes[at, U(k), 1]
        gain += gain_of_change(chart.windows, view.entries, chart.theta, site, change)
        if k + 1 < count:
            shift(chart.windows, view.entries, site, change)
    for k in range(count - 1):
        shift(chart.windows, view.entries, view.changes[at, U(k), 0], -view.changes[at, U(k), 1])
    return gain


@inline
def steer(code: Code, ledger: Ledger, chart: Chart, view: View, site: int) -> None:
    """Renew one site's steered rates, and its leaf of the tree."""
    total = 0.0
    for move in range(code.n_moves):
        at, steered = U(site * code.n_moves + move), 0.0
        if view.ungained[at] > 0:
            view.gains[at] = gain = _gain(chart, view, at)
            steered = view.ungained[at] * math.exp(gain)
        ledger.tilted[at] = steered
        total += steered
    ledger.tree.nodes[U(ledger.tree.first_leaf + site)] = total


@inline
def follow_changes(code: Code, work: Work, chart: Chart, view: View, site: int) -> int:
    """Bring the view up to date after a jump. Gives the number of centres that it has noted."""
    n_centres = 1
    for i in range(count_around(chart.written, site)):
        other = site_around(chart.written, site, i, len(work.state))
        change = work.state[U(other)] - view.known[U(other)]
        if change:
            check_value(code, work, other)
            shift(chart.windows, view.entries, other, change)
            view.known[U(other)] = view.trial[U(other)] = work.state[U(other)]
            view.centres[U(n_centres)] = other
            n_centres += chart.by_change & (other != site)
    return n_centres
