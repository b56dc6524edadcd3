"""Gillespie's method on a lattice, at rates steered by a guide of local patterns.

What a move would change is learnt by making it on a copy of the state. Its *gain* is what those
changes would add to ln h, and its rate is multiplied by e^gain. The weight takes off the gain of
each jump made. So the method is exact even where a gain is wrong, as it would be for a move that
writes further from its site than any that was seen beforehand.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ssepld.compiled.streams import next_uniform, open_stream
from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.events import MAX_JUMPS
from ssepld.models.lattice.calls import (
    ENDLESS,
    JUMP,
    Code,
    Fault,
    Work,
    change_state,
    check_value,
    choose,
    increment_of,
    inline,
    integrand_of,
    kernel,
    make_jump,
    note,
    pack_row,
    rate_of,
    unpack_row,
)
from ssepld.models.lattice.geometry import Around, count_around, site_around
from ssepld.models.lattice.gillespie import Ledger, check_ledger, tilt_of, total_of
from ssepld.models.lattice.tree import add_up, draw, grand_total
from ssepld.models.lattice.windows import Windows, find_entries, gain_of_change, shift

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
    n, most = n_sites * n_moves, min(MOST_CHANGES, chart.written.counts.max())
    (known, trial), (ungained, gains) = np.zeros((2, n_sites), np.int64), np.zeros((2, n))
    entries, n_changes = np.zeros(len(chart.windows.origins), np.int64), np.zeros(n, np.int64)
    changes, centres = np.zeros((n, most, 2), np.int64), np.zeros(n_sites + 1, np.int64)
    return View(known, trial, entries, ungained, gains, n_changes, changes, centres)


@inline
def _try_move(code: Code, work: Work, chart: Chart, view: View, site: int, move: int) -> None:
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
def _ask_rules(
    code: Code, work: Work, ledger: Ledger, chart: Chart, view: View, site: int
) -> tuple[float, float]:
    """Renew one site's rates. Gives the changes of the escape rate and of the integrand."""
    escape = 0.0
    for move in range(code.n_moves):
        at, rate = U(site * code.n_moves + move), rate_of(code, work, site, move)
        increment = increment_of(code, work, site, move, rate)
        escape += rate - ledger.rates[at]
        ledger.rates[at], ledger.increments[at] = rate, increment
        view.ungained[at] = rate * tilt_of(work, chart.s, chart.tilts, increment, rate)
        if rate > 0 and len(chart.theta):
            _try_move(code, work, chart, view, site, move)
    value, old = integrand_of(code, work, site), ledger.integrands[U(site)]
    ledger.integrands[U(site)] = value
    return escape, value - old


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
def _steer(code: Code, ledger: Ledger, chart: Chart, view: View, site: int) -> None:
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


@kernel
def _take_up(code: Code, work: Work, ledger: Ledger, chart: Chart, view: View, row: Rows) -> None:
    """Fill the ledger and the view for a new clone."""
    n_sites = len(work.state)
    unpack_row(row, code.bits, work.state)
    for site in range(n_sites):
        view.known[site] = view.trial[site] = work.state[site]
    find_entries(chart.windows, view.known, view.entries)
    for site in range(n_sites):
        _ask_rules(code, work, ledger, chart, view, site)
        _steer(code, ledger, chart, view, site)
        if site & 7 == 7 or site == n_sites - 1:
            add_up(ledger.tree, site)


@inline
def _follow_jump(
    code: Code, work: Work, ledger: Ledger, chart: Chart, view: View, site: int
) -> tuple[float, float]:
    """Renew all that a jump has outdated. Gives what `_ask_rules` gives, summed."""
    n_sites, escape, integrand, n_centres = len(work.state), 0.0, 0.0, 1
    view.centres[0] = site
    for i in range(count_around(chart.written, site)):
        other = site_around(chart.written, site, i, n_sites)
        change = work.state[U(other)] - view.known[U(other)]
        if change:
            check_value(code, work, other)
            shift(chart.windows, view.entries, other, change)
            view.known[U(other)] = view.trial[U(other)] = work.state[U(other)]
            view.centres[U(n_centres)] = other
            n_centres += chart.by_change & (other != site)
    for centre in view.centres[:n_centres]:
        for i in range(count_around(chart.altered, centre)):
            other = site_around(chart.altered, centre, i, n_sites)
            more_escape, more_integrand = _ask_rules(code, work, ledger, chart, view, other)
            escape, integrand = escape + more_escape, integrand + more_integrand
    last = site_around(chart.regained, site, 0, n_sites)
    for centre in view.centres[:n_centres]:
        for i in range(count_around(chart.regained, centre)):
            other = site_around(chart.regained, centre, i, n_sites)
            if other >> 3 != last >> 3:
                add_up(ledger.tree, last)
            _steer(code, ledger, chart, view, other)
            last = other
    add_up(ledger.tree, last)
    return escape, integrand


@kernel
def evolve(
    code: Code,
    work: Work,
    ledger: Ledger,
    chart: Chart,
    view: View,
    rows: Rows,
    slots: Ints,
    key: np.uint64,
    duration: float,
    log_weights: Floats,
    increments: Floats,
) -> int:
    """Evolve each row at the steered rates; give the number of jumps."""
    n_moves, tree, all_jumps = code.n_moves, ledger.tree, 0
    for i in range(len(rows)):
        stream = open_stream(key, U(slots[i]))
        _take_up(code, work, ledger, chart, view, rows[i])
        escape, integrand = total_of(ledger.rates), total_of(ledger.integrands)
        time = log_weight = counted = integral = peak = 0.0
        for _ in range(MAX_JUMPS):
            peak = max(peak, escape)
            if escape < 1e-4 * peak:  # rounding left behind by a fast move would swamp slow ones
                peak = escape = total_of(ledger.rates)
            uniform, stream = next_uniform(stream)
            wait = -math.log(uniform) / grand_total(tree)
            stay = min(wait, duration - time)
            log_weight += (grand_total(tree) - escape) * stay
            integral += integrand * stay
            time += wait
            if not (time < duration and grand_total(tree) < math.inf):
                break

            uniform, stream = next_uniform(stream)
            site, mark = draw(tree, uniform)
            site = min(site, len(work.state) - 1)
            move = choose(ledger.tilted, site * n_moves, n_moves, mark) if n_moves > 1 else 0
            counted += ledger.increments[U(site * n_moves + move)]
            log_weight -= view.gains[U(site * n_moves + move)]
            make_jump(code, work, site, move)
            all_jumps += 1
            more_escape, more_integrand = _follow_jump(code, work, ledger, chart, view, site)
            escape, integrand = escape + more_escape, integrand + more_integrand
        else:
            raise Fault(ENDLESS)
        pack_row(code, work, rows[i])
        log_weights[i] = log_weight - chart.s * integral if chart.s or len(chart.theta) else 0.0
        increments[i] = counted + integral
        if slots[i] % 32 == 0:
            check_ledger(code, work, ledger)
    return all_jumps


class Drift(NamedTuple):
    """A sparse matrix by state and feature, in the making. Its first parts are those of CSR."""

    values: Floats
    features: Ints
    ends: Ints
    #: For each feature, the place of its latest value.
    places: Ints


@inline
def _add(drift: Drift, row: int, feature: Any, value: float) -> None:
    if drift.places[feature] < drift.ends[row]:
        drift.places[feature] = place = drift.ends[row + 1]
        drift.features[place], drift.values[place], drift.ends[row + 1] = feature, 0.0, place + 1
    drift.values[drift.places[feature]] += value


@kernel
def survey(
    code: Code,
    work: Work,
    ledger: Ledger,
    chart: Chart,
    view: View,
    rows: Rows,
    weights: Floats,
    entries: Ints,
    drift: Drift,
    mobility: Floats,
    totals: Floats,
) -> None:
    """Fill in each row's entries and drift, and its growth, pace and noise as ``totals``."""
    windows = chart.windows
    for i in range(len(rows)):
        _take_up(code, work, ledger, chart, view, rows[i])
        noise, drift.ends[i + 1] = 0.0, drift.ends[i]
        for at in range(len(ledger.tilted)):
            rate = ledger.tilted[at]
            if rate == 0:
                continue
            noise += rate * view.gains[at] ** 2
            for k in range(view.n_changes[at]):
                site, change = view.changes[at, k, 0], view.changes[at, k, 1]
                for member in range(windows.first[site], windows.first[site + 1]):
                    old = U(view.entries[U(windows.window[U(member)])])
                    new = U(np.int64(old) + change * windows.stride[U(member)])
                    _add(drift, i, old, -rate)
                    _add(drift, i, new, rate)
                    mobility[old] += weights[i] * rate
                    mobility[new] += weights[i] * rate
                shift(windows, view.entries, site, change)
            for k in range(view.n_changes[at]):
                shift(windows, view.entries, view.changes[at, k, 0], -view.changes[at, k, 1])
        for window in range(len(view.entries)):
            entries[i, window] = view.entries[window]
        pace = grand_total(ledger.tree)
        totals[0, i] = pace - total_of(ledger.rates) - chart.s * total_of(ledger.integrands)
        totals[1, i], totals[2, i] = pace, noise
