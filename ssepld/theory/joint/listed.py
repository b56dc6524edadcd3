"""Counters of a model whose states are listed, from the eigenvectors.

The biased process is an ordinary one, with the rates Mᵢⱼhⱼ/hᵢ. A counter's mean is its flow in that
process. With xᵢ the excess of it that is to come from state i, counter + x has no memory, so a
covariance is a sum over jumps of products.
"""

from __future__ import annotations

import contextlib
import dataclasses
import itertools

import numpy as np

from ssepld.errors import InputError, SolverError
from ssepld.models.base import Floats
from ssepld.models.counters import WithCounters
from ssepld.models.jumping import JumpTable
from ssepld.models.stepping import StepTable
from ssepld.theory import symmetry
from ssepld.theory.diagonalisation import Limit, Listing, list_jumps
from ssepld.theory.generator import Tilted
from ssepld.theory.joint.differences import Moments
from ssepld.theory.perron import LongTime

#: A jump of the biased process that is slower than this keeps the rate, and so its states in touch.
_SLOWEST = 1e-200


def _summed(tables: list[JumpTable], weights: Floats) -> JumpTable:
    used = [(x, table) for x, table in zip(weights, tables, strict=True) if x]
    increment = sum((x * table.increment for x, table in used), 0 * tables[0].rate)
    state_rate = sum((x * table.state_rate for x, table in used), 0 * tables[0].initial)
    return dataclasses.replace(tables[0], increment=increment, state_rate=state_rate)


class _Unbiased(LongTime):
    def covariance(self, tables: list[JumpTable]) -> Floats:
        """The tables differ from its own only in their *A*."""
        if not self._metastable:
            with contextlib.suppress(RuntimeError):
                jumps = np.array(list(map(self._without_memory, tables)))
                flux = self.p_ave[tables[0].source] * tables[0].rate
                return np.einsum("ij,kj,j->ik", jumps, jumps, flux)
        # The careful solver knows one variance, and that of a sum holds the covariance.
        units = np.eye(len(tables))
        variances = np.array([_variance(tables, each) for each in units])
        covariance, spreads = np.diag(variances), np.sqrt(variances)
        for i, j in itertools.combinations(range(len(tables)), 2):
            if both := spreads[i] * spreads[j]:
                weights = units[i] / spreads[i] + units[j] / spreads[j]
                share = _variance(tables, weights) / 2 - 1 if both > 0 else np.nan
                covariance[i, j] = covariance[j, i] = share * both
        return covariance

    def _without_memory(self, table: JumpTable) -> Floats:
        drift = table.state_rate + self.tilted.per_state(table.rate * table.increment)
        excess = self.excess(drift - self.p_ave @ drift)
        return table.increment + (excess[table.target] - excess[table.source])


def _variance(tables: list[JumpTable], weights: Floats) -> float:
    return LongTime(Tilted(_summed(tables, weights), 0.0)).cumulants()[2]


class CounterListing(Listing):
    """A listing for the counters ``basis``, whose *A* is whatever sum it was last told."""

    def __init__(self, model: WithCounters, basis: Floats) -> None:
        tables, self._faults = [], dict[int, InputError]()
        for place, biases in enumerate(basis):
            try:
                tables.append(list_jumps(model.biased(biases)[0]))
            except InputError as error:  # a rare jump may lack the reverse that entropy needs
                if not tables or model.counter_names[biases.argmax()] != "entropy":
                    raise
                tables.append(_summed(tables, np.zeros(len(tables))))
                self._faults[place] = error
        # A symmetry of a sum with unrelated weights is one of every counter.
        super().__init__(model, _summed(tables, np.cbrt(np.pi + np.arange(len(tables)))))
        self._counters = [symmetry.merged(table, self.orbit) for table in tables]
        self._latest: Limit | None = None

    @property
    def sizes(self) -> Floats:
        """What a jump and the wait before it add to each counter, at most."""
        wait = len(self._merged.states) / (self._merged.rate.sum() or 1.0)
        return np.array(
            [
                np.abs(each.increment).max(initial=0) + np.ptp(each.state_rate) * wait or 1.0
                for each in self._counters
            ]
        )

    def weigh(self, weights: Floats) -> None:
        for place, fault in self._faults.items():
            if weights[place]:
                raise fault
        self._merged = _summed(self._counters, weights)

    def limit(self, s: float) -> Limit:
        self._latest = super().limit(s)
        return self._latest

    def moments(self) -> Moments:
        """Give them for the latest long-time limit. What cannot be trusted is NaN."""
        solution, k = self._latest, len(self._counters)
        assert solution is not None
        mean, covariance = np.full(k, np.nan), np.full((k, k), np.nan)
        with contextlib.suppress(SolverError), np.errstate(all="ignore"):
            solution.require_vectors()
            table, log_h, p_ave = self._merged, solution.log_h, solution.p_ave
            rate = solution.tilted.weight * np.exp(log_h[table.target] - log_h[table.source])
            if in_steps := isinstance(table, StepTable):
                rate /= solution.tilted.per_state(rate)[table.source]
            flux, tables = p_ave[table.source] * rate, []
            jumps = table.source, table.target, np.maximum(rate, _SLOWEST)
            for place, each in enumerate(self._counters):
                mean[place] = flux @ each.increment + p_ave @ each.state_rate
                # Steps made at rate 1 differ only in their number, which a centred counter ignores.
                increment = each.increment - mean[place] * in_steps
                tables.append(JumpTable(table.states, p_ave, each.state_rate, *jumps, increment))
            covariance = _Unbiased(Tilted(tables[0], 0.0)).covariance(tables)
        for place in self._faults:
            mean[place] = covariance[place] = covariance[:, place] = np.nan
        return Moments(mean, covariance)
