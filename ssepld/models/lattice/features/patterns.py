"""A lattice model's guide: ln h is a sum over windows of sites, of one value for each pattern.

The windows are chosen from the rules alone. If shifting the lattice changes no rate, they all share
one table. Otherwise narrow windows have a table each, and wide ones share one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from ssepld.models.base import Dynamics, Floats, Ints, Model, Rows, recall
from ssepld.models.jumps.starts import Extremes, StartedFromExtremes
from ssepld.models.lattice.features import annealing
from ssepld.models.lattice.features.patches import patches
from ssepld.models.lattice.features.survey import Drift, glance, survey
from ssepld.models.lattice.kernels import audit, windows
from ssepld.models.lattice.kernels.dynamics import LatticeDynamics
from ssepld.models.lattice.kernels.factored import FactoredDynamics, jump_seconds
from ssepld.models.lattice.kernels.factors import factors_of
from ssepld.models.lattice.kernels.gains import MOST_CHANGES
from ssepld.models.lattice.kernels.geometry import Around, around, links, stretch
from ssepld.models.lattice.kernels.rules import Rules
from ssepld.models.lattice.kernels.tabulation import Terms
from ssepld.models.lattice.kernels.windows import Family
from ssepld.models.steerable import Survey

#: Patterns in a shared table, and in all the tables of single windows together. Their sum is about
#: what the pilots of one round can determine.
_SHARED_PATTERNS, _OWN_PATTERNS = 128, 384
#: Values that single sites may hold between them and still have a table each. Few are visited.
_OWN_VALUES = 1 << 18
#: With so many values a site may hold a count, which a bias moves far beyond the first pilots.
_COUNTING_VALUES = 16


def _widest(n_values: int, patterns: float, n_sites: int) -> int:
    return min(n_sites, math.floor(math.log(max(patterns, 1), n_values) + 1e-9))


def _families(rules: Rules, variant: int) -> list[Family]:
    """Choose the windows. Variant 1 makes them a site narrower, where they can spare one."""
    n_sites, n_values = rules.n_sites, rules.code.n_values

    def family(width: int, shared: bool, wraps: bool = True) -> list[Family]:
        if rules.neighbours is not None:
            return patches(rules.neighbours, width, shared, backwards=bool(variant))
        firsts = np.arange(n_sites if wraps else n_sites - width + 1)
        return [Family((firsts[:, None] + np.arange(width)) % n_sites, shared)]

    if _widest(n_values, _SHARED_PATTERNS, n_sites) == n_sites:
        return [Family(np.arange(n_sites)[None], True)]  # one value for each state
    wide = max(1, _widest(n_values, _SHARED_PATTERNS, n_sites))
    wide -= variant * (wide > 2)
    if audit.is_uniform(rules):
        return family(wide, True)
    narrow = _widest(n_values, _OWN_PATTERNS / n_sites, n_sites)
    narrow -= variant * (narrow > 2)
    if 2 * n_sites <= _OWN_PATTERNS and n_sites * n_values <= _OWN_VALUES:
        narrow = max(narrow, 1)
    own = family(narrow, False) if narrow else []
    return own + (family(wide, True, wraps=False) if wide > narrow else [])


def _surroundings(rules: Rules, families: list[Family]) -> tuple[Around, Around, Around]:
    """Give the sites that a jump writes to, whose moves it alters, and whose gains it alters."""
    (low, high), n_sites = audit.written_stretch(rules), rules.n_sites
    if rules.neighbours is not None:
        from scipy.sparse import vstack

        members = vstack([links(family.sites, n_sites) for family in families], "csr")
        sharing, near = (members.T @ members + rules.links).tocsr(), around(rules.links)
        return near, near, around(sharing, rules.links) if low or high else around(sharing)
    altered = max(rules.code.reach, high - low)
    regained = max(altered, high - low + max(family.sites.shape[1] for family in families) - 1)
    return (
        stretch(low, high, n_sites),
        stretch(-altered, altered, n_sites),
        stretch(-regained, regained, n_sites),
    )


def _log_h(layout: windows.Windows, bits: int, theta: Floats, rows: Rows) -> Floats:
    state, entries = (np.empty(n, np.int64) for n in (len(layout.first) - 1, len(layout.origins)))
    values = np.empty(len(rows))
    windows.add_up_log_h(layout, theta, np.ascontiguousarray(rows), bits, state, entries, values)
    return values


class Patterns(StartedFromExtremes):
    """Each feature counts the windows that show one pattern."""

    def __init__(
        self, model: Model, rules_of: Callable[[Model], Rules], variant: int, terms: Terms | None
    ) -> None:
        """Compiled rules hold addresses of one process, so on a rank they come from the model.

        With a table of the ``terms``, steered rates are looked up if they can be.
        """
        self.model, self._rules_of, rules = model, rules_of, rules_of(model)
        self._families, n_values = _families(rules, variant), rules.code.n_values
        self.windows, self.size = windows.lay_out(self._families, rules.n_sites, n_values)
        self.complete = self._families[0].sites.shape == (1, rules.n_sites)
        self._around, self._variant = _surroundings(rules, self._families), variant
        self._factors = terms and factors_of(terms, self._families, rules.n_sites, n_values)
        self._jump_seconds = jump_seconds(self._factors.blocks) if self._factors else 0.0
        # A move that is looked up costs about an eighth as much.
        self.setup_seconds = (7e-9 if self._factors else 6e-8) * rules.n_sites * rules.code.n_moves
        self.busy_seconds = max(10 * self.setup_seconds, 1.2e-6 if self._factors else 8e-6)

    @property
    def _rules(self) -> Rules:
        return self._rules_of(self.model)

    def log_h(self, theta: Floats) -> Callable[[Rows], Floats]:
        return partial(_log_h, self.windows, self._rules.bits, theta)

    def _by_rules(self, theta: Floats, s: float) -> LatticeDynamics:
        return LatticeDynamics(self.model, self._rules, s, theta, (self.windows, *self._around))

    def steered(self, theta: Floats, s: float, jump_rate: float) -> Dynamics:
        rules = self._rules
        if self._factors:
            cost = jump_rate * self._jump_seconds
            return FactoredDynamics(self._factors, rules.n_sites, rules.bits, s, theta, cost)
        dynamics = self._by_rules(theta, s)
        moves = dynamics.chart.regained.counts.max() * rules.code.n_moves
        dynamics.cost = jump_rate * (dynamics._jump_cost + 25e-9 * moves + 1e-7)
        return dynamics

    def packed(self) -> dict[str, Any]:
        return {"looked_up": 1} if self._factors else {}

    def unpacked(self, kept: Mapping[str, Any]) -> Patterns | None:
        """The two kernels spend random numbers differently, and a run's lines are replayed."""
        if "looked_up" in kept:
            return self if self._factors else None
        return Patterns(self.model, self._rules_of, self._variant, None) if self._factors else self

    def glance(self, theta: Floats, s: float, rows: Rows, weights: Floats) -> Survey:
        totals = np.empty((3, len(rows)))
        self._by_rules(theta, s).call(glance, np.ascontiguousarray(rows), totals)
        return Survey(None, None, np.empty(0), *totals)

    def survey(self, theta: Floats, s: float, rows: Rows, weights: Floats) -> Survey:
        from scipy.sparse import csr_array

        dynamics, mobility = self._by_rules(theta, s), np.zeros(self.size)
        entries = np.empty((len(rows), len(self.windows.origins)), np.int64)
        moves = self._rules.n_sites * self._rules.code.n_moves
        touched = 2 * MOST_CHANGES * moves * int(np.diff(self.windows.first).max())
        room, totals = len(rows) * min(self.size, touched), np.empty((3, len(rows)))
        ends, places = np.zeros(len(rows) + 1, np.int64), np.full(self.size, -1)
        made = Drift(np.empty(room), np.empty(room, np.int64), ends, places)
        dynamics.call(survey, np.ascontiguousarray(rows), weights, entries, made, mobility, totals)
        parts = made.values[: ends[-1]], made.features[: ends[-1]], ends
        drift = csr_array(parts, (len(rows), self.size))
        starts = np.arange(len(rows) + 1) * entries.shape[1]
        values = csr_array((np.ones(entries.size), entries.ravel(), starts), (len(rows), self.size))
        return Survey(values, drift, mobility, *totals)

    def similar(self) -> tuple[Ints, Ints]:
        return self._similar

    @cached_property
    def _similar(self) -> tuple[Ints, Ints]:
        return windows.similar_entries(self._families, self._rules.code.n_values)

    def trends(self) -> Any:
        n_values = self._rules.code.n_values
        return windows.slopes(self._families, n_values) if n_values >= _COUNTING_VALUES else None

    def search_extremes(self, s: float, key: int) -> Extremes:
        return annealing.extremes(self._rules, s, key, partial(recall, self.model))

    def perturb(self, rows: Rows, steps: Ints, key: int) -> Rows:
        return annealing.random_walk(self._rules, rows, steps, key)
