"""Look at every jump out of some states, for the fit of a guide of patterns."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.lattice.kernels.calls import (
    Code,
    Work,
    inline,
    kernel,
)
from ssepld.models.lattice.kernels.gains import Chart, View
from ssepld.models.lattice.kernels.gillespie import Clone, take_up
from ssepld.models.lattice.kernels.ledger import Ledger, total_of
from ssepld.models.lattice.kernels.tree import grand_total
from ssepld.models.lattice.kernels.windows import shift

U = np.uint64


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


@inline
def _add_up(ledger: Ledger, chart: Chart, view: View, totals: Floats, i: int) -> None:
    escape, noise = grand_total(ledger.tree), 0.0
    for at in range(len(ledger.tilted)):
        noise += ledger.tilted[at] * view.gains[at] ** 2
    totals[0, i] = escape - total_of(ledger.rates) - chart.s * total_of(ledger.integrands)
    totals[1, i], totals[2, i] = escape, noise


@kernel
def glance(
    code: Code, work: Work, ledger: Ledger, chart: Chart, view: View, rows: Rows, totals: Floats
) -> None:
    """Fill in each row's growth, escape rate and noise."""
    for i in range(len(rows)):
        take_up(code, Clone(work, ledger, view), chart, rows[i], True)
        _add_up(ledger, chart, view, totals, i)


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
    """Fill in each row's entries and drift, and ``totals`` as `glance` does."""
    windows = chart.windows
    for i in range(len(rows)):
        take_up(code, Clone(work, ledger, view), chart, rows[i], True)
        drift.ends[i + 1] = drift.ends[i]
        for at in range(len(ledger.tilted)):
            rate = ledger.tilted[at]
            if rate == 0:
                continue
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
        _add_up(ledger, chart, view, totals, i)
