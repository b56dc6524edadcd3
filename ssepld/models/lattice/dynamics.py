"""A lattice model at one bias."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ssepld.models.base import Floats, Ints, Model, Rows
from ssepld.models.events import MAX_TILT, EventDynamics, bias_too_large, too_many_jumps
from ssepld.models.lattice import calls, gillespie, steered
from ssepld.models.lattice.geometry import Around, around
from ssepld.models.lattice.rules import Rules
from ssepld.models.lattice.tree import empty_tree
from ssepld.models.lattice.windows import Windows

#: The windows of a guide, and the three sets of sites of a `steered.Chart`.
Layout = tuple[Windows, Around, Around, Around]


class LatticeDynamics(EventDynamics):
    """Gillespie's method, with a tree of rates that is updated only near each jump."""

    def __init__(self, model: Model, rules: Rules, s: float) -> None:
        n_sites, code = rules.n_sites, rules.code
        self._rules, self._kernel = rules, gillespie.evolve
        site_cost = 2e-9 + 6e-9 * code.n_moves
        super().__init__(
            model,
            s,
            interval_jumps=6 * n_sites,
            jump_cost=10e-9 + 5e-9 * math.log2(n_sites) + site_cost * int(rules.near.counts.max()),
            setup_cost=30e-9 + site_cost * n_sites,
        )
        tilts = [-s * whole for whole in range(-gillespie.TABULATED, gillespie.TABULATED + 1)]
        self._tilts = np.array([math.exp(tilt) if tilt <= MAX_TILT else 0.0 for tilt in tilts])

    def _evolve(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
    ) -> int:
        arguments = rows, slots, np.uint64(key), float(duration), log_weights, increments
        return self.call(self._kernel, *arguments, duration=duration)

    def _ledger(self) -> gillespie.Ledger:
        n_sites = self._rules.n_sites
        n = n_sites * self._rules.code.n_moves
        by_move = np.zeros(n), np.zeros(n), np.zeros(n)
        return gillespie.Ledger(*by_move, np.zeros(n_sites), empty_tree(n_sites))

    def scratch(self) -> tuple[object, ...]:
        """Give the leading arguments of the kernel. Each call needs its own."""
        return self._ledger(), self.s, self._tilts

    def call(self, kernel: Any, *arguments: Any, duration: float = 0.0) -> Any:
        faults = {
            calls.TILT: lambda increment: bias_too_large(self.s, increment),
            calls.ENDLESS: lambda _: too_many_jumps(self.s, duration),
        }
        return self._rules.call(kernel, *self.scratch(), *arguments, faults=faults)

    def _fastest(self, rows: Rows) -> float:
        rates, increments, _ = self._rules.survey(next(self._rules.batches(rows)))
        with np.errstate(over="ignore"):
            speed_up = np.exp(np.clip(-self.s * increments, 0, MAX_TILT))
        return float((rates * speed_up).sum((1, 2)).max())


class ChartedDynamics(LatticeDynamics):
    """The same method with a chart of what each jump outdates: any geometry, and any steering."""

    def __init__(self, model: Model, rules: Rules, s: float, theta: Floats, layout: Layout) -> None:
        super().__init__(model, rules, s)
        self.chart = steered.Chart(s, self._tilts, theta, *layout, rules.neighbours is not None)
        self._kernel = steered.evolve

    def scratch(self) -> tuple[object, ...]:
        view = steered.empty_view(self._rules.n_sites, self._rules.code.n_moves, self.chart)
        return self._ledger(), self.chart, view


def unsteered_layout(rules: Rules) -> Layout:
    """Give the layout of a model with neighbours and no guide."""
    none, near = np.zeros(0, np.int64), around(rules.links)
    return Windows(none, np.zeros(rules.n_sites + 1, np.int64), none, none), near, near, near
