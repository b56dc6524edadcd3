"""The automatic guide of a network: lines in the counts, with curves where a phase lies.

`ssepld.models.reactions.kernels.shape` has the terms. Their knots must lie where the biased process
goes, which may be at ten molecules or at ten thousand. So each start brings its own frame, and θ
carries it: first a 1, then the two ends of each coordinate's range, then the coefficients. The fit
holds those first entries. They are read as ratios, so a guide can be weakened by scaling θ.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ssepld.compiled.blas import one_thread
from ssepld.compiled.streams import derive_key
from ssepld.errors import InputError
from ssepld.models.base import Floats, Ints, Model, Rows
from ssepld.models.jumps.tilt import require_bearable
from ssepld.models.reactions.features.mean_field import MeanField
from ssepld.models.reactions.features.phases import Outlook, Phase, phase_at
from ssepld.models.reactions.kernels import shape as shapes
from ssepld.models.reactions.kernels.gillespie import NetworkDynamics, jump_seconds
from ssepld.models.reactions.kernels.network import Network
from ssepld.models.reactions.kernels.shape import Layout, Shape
from ssepld.models.reactions.kernels.walks import wander
from ssepld.models.steerable import Features, FeatureSettings, FitOther, Start, Survey

#: For so many coordinates at most: the steps of a curve, and the ramps of a pair. That keeps the
#: coefficients to about a hundred, which a thousand states can fix. Variant 1 has one more step.
_SIZES = ((1, 14, 0), (2, 8, 4), (3, 6, 3), (5, 5, 2), (math.inf, 3, 1))
#: Pairs at most. Those of species that meet in a channel come first.
_MOST_PAIRS = 45
#: A rising line becomes flat this many widths of the frame beyond its end.
_FLAT_BEYOND = 4.0
#: A frame reaches at least this many times √n to either side of the middle of its states.
_LEAST_REACH = 2.5
#: Phases that get a start: two stable ones and what lies between them, and a remnant.
_MOST_STARTS = 4
#: Scouts find the frame of a start. They make so many moves, each of at most so many jumps.
_SCOUTS, _SCOUT_MOVES, _SCOUT_JUMPS = 64, 24, 1000
#: Jumps of a pilot in an interval, at most. Large counts need thousands in a relaxation time.
_PILOT_JUMPS, _PLAIN_JUMP_SECONDS = 2000, 30e-9
#: Pilots at least, whose jumps make them dear. Lines need few, since they start at the answer.
_PILOTS, _PILOTS_FOR_LINES = 48, 16
#: Under the ideal guide a larger population shows nothing more, so it is worth this much less.
_THRIFT_FOR_LINES = 4.0
#: A perturbed state moves a count n by about this multiple of √n in each step.
_STRIDE = 0.5


def layout_of(network: Network, variant: int) -> Layout:
    basis, n = np.eye(len(network.species))[network.active], len(network.active)
    if network.is_first_order:
        return Layout.of(basis, network.change)
    n_steps, n_ramps = next(sizes for most, *sizes in _SIZES if n <= most)
    involved = (network.reads | (network.change != 0))[network.live][:, network.active].astype(int)
    meetings = involved.T @ involved
    pairs = sorted(itertools.combinations(range(n), 2), key=lambda pair: -meetings[pair])
    return Layout.of(basis, network.change, n_steps + variant, n_ramps, pairs[:_MOST_PAIRS])


class Splines(Features):
    """The guides of one network. ``outlook`` gives its phases at a bias."""

    def __init__(
        self, model: Model, network: Network, variant: int, outlook: Callable[[float], Outlook]
    ) -> None:
        self.model, self._network, self._outlook = model, network, outlook
        self._layout = layout = layout_of(network, variant)
        self._n = len(layout.basis)
        self._header = 1 + 2 * self._n if layout.n_steps else 0
        self.size = self._header + layout.n_features
        self.setup_seconds = 5e-8 + 2e-8 * len(network.constant)
        self.busy_seconds = 10 * self.setup_seconds

    def _shape(self, theta: Floats) -> Shape:
        if not (self._header and theta[0]):
            return Shape.straight(self._layout, theta[self._header :][: self._n])
        low, high = np.round(theta[1 : self._header] / theta[0]).reshape(2, -1)
        flat = high + _FLAT_BEYOND * (high - low)
        return Shape.of(self._layout, low, high, flat, theta[self._header :])

    def held(self, s: float) -> list[int]:
        return list(range(self._header))

    def log_h(self, theta: Floats) -> Callable[[Rows], Floats]:
        return partial(shapes.log_h, self._shape(theta))

    def steered(self, theta: Floats, s: float, jump_rate: float) -> NetworkDynamics:
        shape = self._shape(theta)
        dynamics = NetworkDynamics(self.model, self._network, s, shape, _SCOUT_JUMPS)
        dynamics.cost = jump_rate * jump_seconds(self._network, shape)
        return dynamics

    def survey(self, theta: Floats, s: float, rows: Rows, weights: Floats) -> Survey:
        network, rows = self._network, np.ascontiguousarray(rows)
        plain, tilts = network.rates(rows), -s * network.increment
        rates = plain * np.exp(-s * network.remainders(rows)) if network.varies else plain
        *found, gains = shapes.survey(
            self._shape(theta), rows, weights, rates, tilts, self.size - self._header
        )
        values, drift, mobility = (
            np.concatenate([np.zeros((*each.shape[:-1], self._header)), each], -1) for each in found
        )
        steered = rates * np.exp(gains)
        return Survey(
            values,
            drift,
            mobility,
            growth=(rates * np.expm1(gains) + (rates - plain)).sum(axis=1)
            - s * network.state_rates(rows),
            escape=steered.sum(axis=1),
            noise=(steered * (gains - tilts) ** 2).sum(axis=1),
        )

    def perturb(self, rows: Rows, steps: Ints, key: int) -> Rows:
        return wander(self._network, rows, steps, key, _STRIDE)

    def settings(self, s: float) -> FeatureSettings:
        longest = max(4.0, _PILOT_JUMPS * _PLAIN_JUMP_SECONDS / self.busy_seconds)
        if not self._network.is_first_order:
            return FeatureSettings(fewest_pilots=_PILOTS, longest_pilot_interval=longest)
        return FeatureSettings(
            fewest_pilots=_PILOTS_FOR_LINES,
            longest_pilot_interval=longest,
            first_softening=0.0,  # the ideal guide is as right beyond the pilots as among them
            second_softening=0.0,
            population_thrift=_THRIFT_FOR_LINES,
        )

    def _coordinates(self, rows: Rows) -> Floats:
        return np.einsum("ni,ki->nk", self._network.counts(rows), self._layout.basis)

    def _frame(self, states: Rows) -> tuple[Floats, Floats]:
        y = self._coordinates(states)
        low, middle, high = np.quantile(y, [0.002, 0.5, 0.998], axis=0)
        reach = _LEAST_REACH * np.sqrt(middle + 1)
        low, high = np.minimum(low, middle - reach), np.maximum(high, middle + reach)
        return np.floor(np.maximum(low, 0.0)), np.ceil(high)

    def scout(self, phase: Phase, s: float, key: int) -> Rows:
        """Give states that a few clones visit, when only the phase's slopes steer them."""
        network, rows = self._network, np.repeat(phase.state, _SCOUTS, axis=0)
        low, high = self._frame(rows)
        flat = np.inf if network.is_first_order else high + _FLAT_BEYOND * (high - low)
        shape = Shape.straight(self._layout, phase.slopes[self._network.active], flat)
        dynamics = NetworkDynamics(self.model, network, s, shape, _SCOUT_JUMPS).tentative()
        random, visited = np.random.default_rng(key), [rows]
        log_weights, unused = np.zeros((2, _SCOUTS))
        with contextlib.suppress(
            InputError
        ):  # a function may fail in states that no run comes near
            for move in range(_SCOUT_MOVES):
                rates, tilts = network.rates(rows), -s * network.increment
                gains = shapes.survey(shape, rows, unused, rates, tilts, self._n)[-1]
                if not (escape := (rates * np.exp(gains)).sum(axis=1).mean()):
                    break
                duration = min(phase.relaxation_time / 2 or math.inf, _SCOUT_JUMPS / escape)
                before, rows = shapes.log_h(shape, rows), rows.copy()
                slots = np.arange(_SCOUTS)
                dynamics.advance(rows, slots, derive_key(key, move), duration, log_weights, unused)
                log_weights += shapes.log_h(shape, rows) - before
                weights = np.exp(log_weights - log_weights.max()).cumsum()
                marks = (slots + random.random()) / _SCOUTS * weights[-1]
                visited.append(rows := rows[np.searchsorted(weights[:-1], marks)])
        return np.concatenate(visited)

    def _start(self, phase: Phase, states: Rows) -> Start:
        theta = np.zeros(self.size)
        if self._header:
            theta[: self._header] = np.concatenate([[1.0], *self._frame(states)])
        theta[self._header :][: self._n] = phase.slopes[self._network.active]
        return Start(phase.origin, theta, states[-2 * _SCOUTS :], phase.relaxation_time)

    def _phases(self, s: float) -> list[Phase]:
        network = self._network
        require_bearable(s, network.increment[network.live])
        phases, runaway = self._outlook(s)
        if runaway:
            raise type(runaway)(*runaway.args)
        unknown = Phase("the initial state", network.initial, 0 * network.weight, 0.0, 0.0)
        return phases[:_MOST_STARTS] or [unknown]

    def starts(self, s: float, key: int, fit_other: FitOther) -> list[Start]:
        return [
            self._start(phase, self.scout(phase, s, derive_key(key, number)))
            for number, phase in enumerate(self._phases(s))
        ]

    @one_thread()
    def starts_near(self, origin: str, s: float, states: Rows) -> list[Start]:
        """Frame the states, and begin with the slopes that hold the process in their middle."""
        last = states[-1:, : len(self._network.species)]
        phase = Phase(origin, last, 0 * self._network.weight, 0.0, 0.0)
        with contextlib.suppress(InputError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            field = MeanField(self._network, s, last)
            middle = field.conserving(states[:, field.species].mean(axis=0) + 1 / len(states))
            phase = phase_at(field, origin, field.at(middle), last)
        return [self._start(phase, states)]

    def extreme_states(self, s: float, key: int) -> list[tuple[str, Rows]]:
        return [(phase.origin, phase.state) for phase in self._phases(s)]
