"""Gillespie's method for a network, steered by an h that is given in a list of states.

The list leaves out the counts that cannot affect *A*, so it is no chain: those still react. A clone
keeps its place in the list beside its counts, and finds there the factor on each channel's rate.
That is 0 for a jump out of the list.
"""

from __future__ import annotations

import math

import numpy as np

from ssepld.compiled.streams import next_uniform, open_stream
from ssepld.errors import InputError
from ssepld.models.base import Dynamics, Floats, Ints, Model, Rows, row_keys
from ssepld.models.drivable import Confining
from ssepld.models.jumps.events import MAX_JUMPS, too_many_jumps
from ssepld.models.jumps.tilt import require_bearable
from ssepld.models.reactions.kernels.network import Network
from ssepld.models.reactions.kernels.rates import Code, Work, fire, kernel, load, rate_of, store

#: Rough seconds of one jump, and of each channel in a jump.
_JUMP_SECONDS, _CHANNEL_SECONDS = 3e-8, 5e-9


@kernel
def _evolve(
    code: Code,
    work: Work,
    following: Ints,
    factors: Floats,
    running: Floats,
    s: float,
    places: Ints,
    rows: Rows,
    slots: Ints,
    key: np.uint64,
    duration: float,
    log_weights: Floats,
    increments: Floats,
) -> bool:
    """Move the rows and their places. Says whether every clone reached the end."""
    for i in range(len(rows)):
        stream, place = open_stream(key, np.uint64(slots[i])), places[i]
        load(work, rows, i)
        time = log_weight = total = 0.0
        for _ in range(MAX_JUMPS):
            escape = steered = state_rate = 0.0
            for r in range(len(running)):
                rate = rate_of(code, work, r)
                escape, steered = escape + rate, steered + rate * factors[place, r]
                running[r] = steered
            for species in range(len(code.weight)):
                state_rate += code.weight[species] * work.counts[species]
            uniform, stream = next_uniform(stream)
            wait = -math.log(uniform) / steered if steered > 0 else math.inf
            stay = min(wait, duration - time)
            log_weight += (steered - escape - s * state_rate) * stay
            total += state_rate * stay
            time += wait
            if time >= duration:
                break
            uniform, stream = next_uniform(stream)
            fired = 0
            while running[fired] < uniform * steered:
                fired += 1
            fire(code, work, fired, 1)
            total += code.increment[fired]
            place = following[place, fired]
        else:
            return False
        store(work, rows, i)
        places[i], log_weights[i], increments[i] = place, log_weight, total
    return True


class Confined(Confining):
    def __init__(self, network: Network, states: Rows, log_h: Floats, jump_rate: float) -> None:
        order = np.argsort(row_keys(states))
        self.network, self.states, self.jump_rate = network, states[order], jump_rate
        #: By place. Place −1 stands for all states that are not listed.
        self.heights = np.append(log_h[order], -np.inf)

    def lumped(self, rows: Rows) -> Rows:
        network = self.network
        return np.where(network.upstream, rows[:, : len(network.species)], network.initial)

    def places(self, rows: Rows) -> Ints:
        listed, keys = row_keys(self.states), row_keys(self.lumped(rows))
        at = np.searchsorted(listed[:-1], keys)
        return np.where(listed[at] == keys, at, -1)

    def log_h(self, rows: Rows) -> Floats:
        return self.heights[self.places(rows)]

    def dynamics(self, model: Model, s: float, strength: float = 1.0) -> Dynamics:
        return _Among(self, float(s), strength)


class _Among(Dynamics):
    def __init__(self, listed: Confined, s: float, strength: float) -> None:
        network, counts = listed.network, listed.states.astype(np.int64)
        require_bearable(s, network.increment[network.live])
        after = (listed.places((counts + change).view(np.uint64)) for change in network.change)
        self._listed, self._s, self._following = listed, s, np.stack(list(after), axis=1)
        self._heights = heights = strength * listed.heights[:-1]
        gains = heights[self._following] - heights[:, None] - s * network.increment
        self._factors = np.exp(np.where((self._following >= 0) & network.live, gains, -np.inf))
        self.cost = listed.jump_rate * (_JUMP_SECONDS + _CHANNEL_SECONDS * len(network.change))

    def advance(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
    ) -> None:
        network, places = self._listed.network, self._listed.places(rows)
        if (places < 0).any():  # the kernel checks no bounds
            counts = network.show(rows[places.argmin()])
            raise InputError(f"h is not known at {counts}. Start among the states that it covers.")
        before = self._heights[places]
        tables = self._following, self._factors, np.empty(len(network.change)), self._s
        clones = places, rows, slots, np.uint64(key), float(duration), log_weights, increments
        if not network.call(_evolve, *tables, *clones):
            raise too_many_jumps(self._s, duration)
        log_weights[: len(rows)] -= self._heights[places] - before
