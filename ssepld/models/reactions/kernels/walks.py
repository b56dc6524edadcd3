"""Walks that ignore how fast a channel is, and ask only whether it can fire.

Every state that they meet can be reached by the process, whatever it conserves, and wherever a
user's rate is 0. So a wish such as "no X left" is turned into a state by walking towards it.
"""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np

from ssepld.compiled.streams import next_uniform, open_stream
from ssepld.errors import InputError
from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.reactions.kernels.network import Network
from ssepld.models.reactions.kernels.rates import (
    Code,
    Work,
    fire,
    inline,
    kernel,
    load,
    rate_of,
    store,
)

#: Tries of each channel on the way to a target: at least, at most, and for each molecule to be
#: moved. Most walks leap, but one through a single enzyme cannot.
_FEWEST_TRIES, _MOST_TRIES, _TRIES_PER_MOLECULE = 500, 30_000, 10
#: Stand in for the square root of a target: any count will do, or the count does not even matter.
_ANY, _PASSIVE = -1.0, -2.0
#: The first temperature, in the squared distance between square roots of counts. It lets a walk
#: make some molecules that it does not want, such as a catalyst.
_HOT = 2.0
#: A leap changes a count by this share at most, so that it does not cross a wall of zero rates.
_LEAP = 1 / 8
#: Walks to each target, of which the best counts. One can fall into a state with no way out.
_WALKERS = 4


@inline
def _distance(code: Code, work: Work, r: Any, roots: Floats) -> float:
    """Give the part of the squared distance from the target that channel r can change."""
    total = 0.0
    for j in range(code.changed.first[r], code.changed.first[r + 1]):
        i = code.changed.entries[j]
        if roots[i] >= 0:
            total += (math.sqrt(work.counts[i]) - roots[i]) ** 2
    return total


@inline
def _longest_leap(code: Code, work: Work, r: Any, roots: Floats) -> float:
    """Only mass action, which no count can switch off by growing, may go straight to a target."""
    longest = math.inf
    for j in range(code.changed.first[r], code.changed.first[r + 1]):
        i = code.changed.entries[j]
        if roots[i] != _PASSIVE:
            room = _LEAP * work.counts[i]
            if code.change[r, i] > 0 and code.address[r] <= 0 and roots[i] != _ANY:
                room = max(room, roots[i] ** 2)
            longest = min(longest, room / abs(code.change[r, i]))
    return longest if 1 < longest < math.inf else 1.0


@inline
def _leap(code: Code, work: Work, r: Any, times: int) -> bool:
    """Fire a channel so many times, if it is open both the first time and the last."""
    if not rate_of(code, work, r) > 0:
        return False
    fire(code, work, r, times - 1)
    is_open = times == 1 or rate_of(code, work, r) > 0
    fire(code, work, r, 1 if is_open else 1 - times)
    return is_open


@kernel
def _approach(code: Code, work: Work, rows: Rows, roots: Floats, tries: int, gains: Floats) -> None:
    """Anneal each row towards its target, and leave in it the nearest state that it met."""
    for row in range(len(rows)):
        stream, gained = open_stream(np.uint64(0), np.uint64(row)), 0.0
        load(work, rows, row)
        for step in range(tries):
            uniform, stream = next_uniform(stream)
            r = int(uniform * len(code.constant))
            uniform, stream = next_uniform(stream)
            times = int((_longest_leap(code, work, r, roots) + 1) ** (uniform * uniform))
            before = _distance(code, work, r, roots)
            if not _leap(code, work, r, times):
                continue
            gain = before - _distance(code, work, r, roots)
            uniform, stream = next_uniform(stream)
            if gain < _HOT * (1 - step / tries) ** 3 * math.log(uniform):
                fire(code, work, r, -times)
                continue
            gained += gain
            if gained > gains[row] + 1e-6:
                gains[row] = gained
                store(work, rows, row)


def approach(network: Network, origin: Rows, target: Floats) -> Rows:
    """Give a state near these counts that can be reached from the one row of ``origin``.

    A count that is NaN may be anything.
    """
    active, roots = network.active, np.full(len(target), _PASSIVE)
    roots[active] = np.nan_to_num(np.sqrt(target[active]), nan=_ANY)
    wanted = _TRIES_PER_MOLECULE * np.nansum(np.abs(target - origin[0])[active])
    tries = int(np.clip(wanted, _FEWEST_TRIES, _MOST_TRIES)) * len(network.constant)
    rows, gains = np.repeat(origin, _WALKERS, axis=0), np.zeros(_WALKERS)
    with contextlib.suppress(InputError):  # a function may fail in states that no run comes near
        network.call(_approach, rows, roots, tries, gains)
    return rows[gains.argmax()][None]


@kernel
def _wander(
    code: Code, work: Work, rows: Rows, steps: Ints, stride: Floats, key: np.uint64
) -> None:
    for row in range(len(rows)):
        stream = open_stream(key, np.uint64(row))
        load(work, rows, row)
        left = steps[row]
        for _ in range(steps[row] * len(code.constant)):
            uniform, stream = next_uniform(stream)
            r, times = int(uniform * len(code.constant)), 1e9
            for j in range(code.changed.first[r], code.changed.first[r + 1]):
                i = code.changed.entries[j]
                times = min(times, stride[i] * (work.counts[i] + 1) ** 0.5 / abs(code.change[r, i]))
            left -= _leap(code, work, r, max(1, int(times)) if times < 1e9 else 1)
            if not left:
                break
        store(work, rows, row)


def wander(network: Network, rows: Rows, steps: Ints, key: int, stride: float = 0.0) -> Rows:
    """Give the states after so many steps each. A step moves a count n by about stride·√n."""
    rows, strides = np.array(rows, order="C"), np.full(len(network.species), np.inf)
    strides[network.active] = stride
    with contextlib.suppress(InputError):
        network.call(_wander, rows, np.asarray(steps, np.int64), strides, np.uint64(key))
    return rows
