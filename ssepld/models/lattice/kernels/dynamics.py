"""A lattice model at one bias."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ssepld.models.base import Floats, Ints, Model, Rows
from ssepld.models.jumps.events import NO_COUNTS, TallyingEvents, too_many_jumps
from ssepld.models.jumps.tilt import MAX_TILT, bias_too_large, tilted
from ssepld.models.lattice.kernels import calls, comparing, gillespie
from ssepld.models.lattice.kernels.gains import Chart, empty_view
from ssepld.models.lattice.kernels.geometry import Around, around
from ssepld.models.lattice.kernels.ledger import TABULATED, Ledger
from ssepld.models.lattice.kernels.rules import Rules
from ssepld.models.lattice.kernels.tree import empty_tree
from ssepld.models.lattice.kernels.windows import Windows

#: The windows of a guide, and the three sets of sites of a `Chart`.
Layout = tuple[Windows, Around, Around, Around]


class LatticeDynamics(TallyingEvents):
    """Gillespie's method, with a tree of rates that is updated only near each jump."""

    def __init__(self, model: Model, rules: Rules, s: float, theta: Floats, layout: Layout) -> None:
        """``theta`` steers it, unless that is empty."""
        n_sites, code = rules.n_sites, rules.code
        self._rules, self._sampling = rules, comparing.for_running()
        plain = gillespie.evolve_weighted if rules.counters else gillespie.evolve_plain
        self._kernel = gillespie.evolve_steered if len(theta) else plain
        site_cost = 2e-9 + rules.move_seconds * code.n_moves
        super().__init__(
            model,
            s,
            interval_jumps=6 * n_sites,
            jump_cost=10e-9 + 5e-9 * math.log2(n_sites) + site_cost * int(rules.near.counts.max()),
            setup_cost=30e-9 + site_cost * n_sites,
        )
        tilts = [-s * whole for whole in range(-TABULATED, TABULATED + 1)]
        factors = np.array([math.exp(tilt) if tilt <= MAX_TILT else 0.0 for tilt in tilts])
        self.chart = Chart(s, factors, theta, *layout, rules.neighbours is not None)

    def _evolve(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
        counts: Floats = NO_COUNTS,
    ) -> int:
        arguments = rows, slots, np.uint64(key), float(duration), log_weights, increments
        jumps = self.call(self._kernel, *arguments, duration=duration, counts=counts)
        self._rules.compare_moves(rows, self._sampling, jumps)
        return jumps

    def _ledger(self) -> Ledger:
        n_sites = self._rules.n_sites
        n = n_sites * self._rules.code.n_moves
        by_move = np.zeros(n), np.zeros(n), np.zeros(n)
        return Ledger(*by_move, np.zeros(n_sites), empty_tree(n_sites))

    def _scratch(self) -> tuple[object, ...]:
        """Give the leading arguments of the kernel. Each call needs its own."""
        view = empty_view(self._rules.n_sites, self._rules.code.n_moves, self.chart)
        return self._ledger(), self.chart, view

    def call(
        self, kernel: Any, *arguments: Any, duration: float = 0.0, counts: Floats = NO_COUNTS
    ) -> Any:
        faults = {
            calls.TILT: lambda increment: bias_too_large(self.s, increment),
            calls.ENDLESS: lambda _: too_many_jumps(self.s, duration),
        }
        return self._rules.call(kernel, *self._scratch(), *arguments, faults=faults, counts=counts)

    def _fastest(self, rows: Rows) -> float:
        rates, increments, _ = self._rules.survey(next(self._rules.batches(rows)))
        return float(np.maximum(rates, tilted(rates, increments, self.s)[0]).sum((1, 2)).max())


def plain_layout(rules: Rules) -> Layout:
    """Give the layout of a model with no guide."""
    none = np.zeros(0, np.int64)
    near = rules.near if rules.neighbours is None else around(rules.links)
    return Windows(none, np.zeros(rules.n_sites + 1, np.int64), none, none), near, near, near
