"""Gillespie's method on a lattice, at the tilted rates of `ssepld.models.jumps.tilt`.

After a jump, the rules are asked again only at the sites that it can have altered, so the cost of a
jump grows only as the logarithm of the number of sites. One loop serves every geometry, with a
guide or without. Its argument ``steered`` is a constant, so the compiler drops what is not needed.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ssepld.compiled.streams import next_uniform, open_stream
from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.jumps.events import MAX_JUMPS
from ssepld.models.lattice.kernels.calls import (
    ENDLESS,
    Code,
    Fault,
    Work,
    check_value,
    choose,
    inline,
    kernel,
    pack_row,
    rate_of,
    unpack_row,
)
from ssepld.models.lattice.kernels.counting import (
    begin_tally,
    increment_of,
    integrand_of,
    make_tallied_jump,
)
from ssepld.models.lattice.kernels.gains import Chart, View, follow_changes, steer, try_move
from ssepld.models.lattice.kernels.geometry import count_around, site_around
from ssepld.models.lattice.kernels.ledger import TABULATED, Ledger, check_ledger, tilt_of, total_of
from ssepld.models.lattice.kernels.tree import Tree, add_up, draw, grand_total
from ssepld.models.lattice.kernels.windows import find_entries

U = np.uint64


class Clone(NamedTuple):
    """All that the loop knows of the clone in hand."""

    work: Work
    ledger: Ledger
    view: View


@inline
def _ask_rules(
    code: Code, clone: Clone, chart: Chart, site: int, steered: bool
) -> tuple[float, float]:
    """Renew one site's rates. Gives the changes of the escape rate and of the integrand."""
    work, ledger, view = clone
    # Without a rule for increments, all moves share one tilt.
    shared = 0.0 if code.increment else chart.tilts[U(TABULATED + int(code.default_increment))]
    escape = total = 0.0
    for move in range(code.n_moves):
        at, rate = U(site * code.n_moves + move), rate_of(code, work, site, move)
        increment = increment_of(code, work, site, move, rate)
        tilted = rate * (shared or tilt_of(work, chart.s, chart.tilts, increment, rate))
        escape += rate - ledger.rates[at]
        ledger.rates[at], ledger.increments[at] = rate, increment
        if steered:
            view.ungained[at] = tilted
            if rate > 0:
                try_move(code, work, chart, view, site, move)
        else:
            ledger.tilted[at] = tilted
            total += tilted
    if not steered:
        ledger.tree.nodes[U(ledger.tree.first_leaf + site)] = total
    if not code.integrand:
        return escape, 0.0
    value, old = integrand_of(code, work, site), ledger.integrands[U(site)]
    ledger.integrands[U(site)] = value
    return escape, value - old


@inline
def take_up(code: Code, clone: Clone, chart: Chart, row: Rows, steered: bool) -> None:
    """Fill the ledger and the view for a new clone."""
    work, ledger, view = clone
    n_sites = len(work.state)
    unpack_row(row, code.bits, work.state)
    if steered or chart.by_change:
        for site in range(n_sites):
            view.known[site] = view.trial[site] = work.state[site]
        find_entries(chart.windows, view.known, view.entries)
    for site in range(n_sites):
        _ask_rules(code, clone, chart, site, steered)
        if steered:
            steer(code, ledger, chart, view, site)
        if site & 7 == 7 or site == n_sites - 1:
            add_up(ledger.tree, site)


@inline
def _move_on(tree: Tree, last: int, site: int) -> int:
    """Add up a group of leaves on leaving it, so once for all of its changes."""
    if site >> 3 != last >> 3:
        add_up(tree, last)
    return site


@inline
def _follow_jump(
    code: Code, clone: Clone, chart: Chart, site: int, steered: bool
) -> tuple[float, float]:
    """Renew all that a jump has outdated. Gives what `_ask_rules` gives, summed."""
    work, ledger, view = clone
    n_sites, escape, integrand = len(work.state), 0.0, 0.0
    check_value(code, work, site)
    if not (steered or chart.by_change):  # a stretch of a ring needs no table, which saves a sixth
        other = site - code.reach + n_sites * (site < code.reach)
        for left in range(min(2 * code.reach + 1, n_sites) - 1, -1, -1):
            more_escape, more_integrand = _ask_rules(code, clone, chart, other, steered)
            escape, integrand = escape + more_escape, integrand + more_integrand
            if (left == 0) | (other & 7 == 7) | (other == n_sites - 1):
                add_up(ledger.tree, other)
            other = other + 1 if other + 1 < n_sites else 0
        return escape, integrand
    n_centres = follow_changes(code, work, chart, view, site)
    last = site_around(chart.regained, site, 0, n_sites)
    for k in range(n_centres):
        centre = view.centres[U(k)] if k else site
        for i in range(count_around(chart.altered, centre)):
            other = site_around(chart.altered, centre, i, n_sites)
            last = last if steered else _move_on(ledger.tree, last, other)
            more_escape, more_integrand = _ask_rules(code, clone, chart, other, steered)
            escape, integrand = escape + more_escape, integrand + more_integrand
    for k in range(n_centres if steered else 0):
        centre = view.centres[U(k)] if k else site
        for i in range(count_around(chart.regained, centre)):
            last = _move_on(ledger.tree, last, site_around(chart.regained, centre, i, n_sites))
            steer(code, ledger, chart, view, last)
    add_up(ledger.tree, last)
    return escape, integrand


@inline
def _evolve(
    steered: bool,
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
    """Evolve each row; give the number of jumps."""
    clone, n_moves, tree, all_jumps = Clone(work, ledger, view), code.n_moves, ledger.tree, 0
    for i in range(len(rows)):
        stream = open_stream(key, U(slots[i]))
        take_up(code, clone, chart, rows[i], steered)
        escape, integrand = total_of(ledger.rates), total_of(ledger.integrands)
        time = log_weight = counted = integral = peak = 0.0
        begin_tally(work, work.counters, i, duration)
        for _ in range(MAX_JUMPS):
            peak = max(peak, escape)
            if escape < 1e-4 * peak:  # rounding left behind by a fast move would swamp slow ones
                peak = escape = total_of(ledger.rates)
            uniform, stream = next_uniform(stream)
            wait = -math.log(uniform) / grand_total(tree)  # infinite in a frozen state
            stay = min(wait, duration - time)
            log_weight += (grand_total(tree) - escape) * stay
            integral += integrand * stay
            time += wait
            if not (time < duration and grand_total(tree) < math.inf):
                break

            uniform, stream = next_uniform(stream)
            site, mark = draw(tree, uniform)
            site = min(site, len(work.state) - 1)  # whatever subnormal rates do to the sums
            move = choose(ledger.tilted, site * n_moves, n_moves, mark) if n_moves > 1 else 0
            counted += ledger.increments[U(site * n_moves + move)]
            if steered:
                log_weight -= view.gains[U(site * n_moves + move)]
            make_tallied_jump(code, work, work.counters, i, site, move, duration - time)
            all_jumps += 1
            more_escape, more_integrand = _follow_jump(code, clone, chart, site, steered)
            escape, integrand = escape + more_escape, integrand + more_integrand
        else:
            raise Fault(ENDLESS)
        pack_row(code, work, rows[i])
        log_weights[i] = log_weight - chart.s * integral if chart.s or steered else 0.0
        increments[i] = counted + integral
        if slots[i] % 32 == 0:
            check_ledger(code, work, ledger)
    return all_jumps


@kernel
def evolve_steered(*arguments: Any) -> int:
    return _evolve(True, *arguments)


@kernel
def evolve_weighted(*arguments: Any) -> int:
    return _evolve(False, *arguments)


@kernel
def evolve_plain(code: Code, *arguments: Any) -> int:
    """The compiler makes a faster copy of the loop wherever it is given constants."""
    if code.n_moves > 1 or code.integrand:
        return _evolve(False, code, *arguments)
    rest = (code.default_increment, 1, code.n_values, code.bits, code.reach)
    if code.increment:
        return _evolve(False, Code(code.rate, code.increment, 0, code.jump, *rest), *arguments)
    return _evolve(False, Code(code.rate, 0, 0, code.jump, *rest), *arguments)
