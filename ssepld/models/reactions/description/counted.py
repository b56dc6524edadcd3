"""The counters of a network: read them, and pair each channel with its reverse."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ssepld.errors import InputError
from ssepld.models.base import Floats, Ints
from ssepld.models.jumps.reverses import lacks_reverse, reverses, unpaired
from ssepld.models.reactions.description.arguments import read_jumps, read_state
from ssepld.models.reactions.kernels.network import Channel, Network


def read_counter(
    value: Any, channels: Sequence[Channel], species: Sequence[str]
) -> tuple[Floats, Floats]:
    """Give what a counter gains by channel and by molecule. Its keys tell which they mean."""
    keys, ids = {*value} if isinstance(value, Mapping) else set(), {c.id for c in channels}
    jumps, state = value, None
    if keys and keys.isdisjoint(ids):
        if keys <= {*species}:
            jumps, state = 0, value
        elif keys <= {"jumps", "state"}:
            jumps, state = value.get("jumps", 0), value.get("state")
    return read_jumps(jumps, channels, species), read_state(state, species)


def ends_of(channels: Sequence[Channel]) -> Ints:
    """Number the two sides of each channel, so that only its possible reverses have them swapped.

    The two directions of one ``<->`` belong together, and so do opposite channels of one label.
    """
    sides = [tuple(frozenset(side.items()) for side in (c.reactants, c.products)) for c in channels]
    kinds: list[Any] = [c.id for c in channels]
    for r, channel in enumerate(channels):
        if r and channel.backward and (kinds[r], sides[r]) == (kinds[r - 1], sides[r - 1][::-1]):
            kinds[r - 1] = kinds[r] = r
    count = Counter(zip(kinds, sides, strict=True))
    numbers: dict[Any, int] = {}
    ends = []
    for kind, both in zip(kinds, sides, strict=True):
        shared = kind if count[kind, both] == count[kind, both[::-1]] else ""
        ends.append([numbers.setdefault((shared, side), len(numbers)) for side in both])
    return np.array(ends)


def one_way_jump(network: Network, ends: Ints) -> str:
    """Say which channel can fire and has no reverse that can, or give ''."""
    live = np.flatnonzero(network.live)
    channel, n_back = unpaired(*ends[live].T)
    if channel < 0:
        return ""
    return lacks_reverse(f"the reaction {network.texts[live[channel]]!r}", n_back)


def reverse_channels(network: Network, ends: Ints, currents: Sequence[Floats]) -> Ints:
    """Give each channel's reverse. One that never fires is its own."""
    live, found = np.flatnonzero(network.live), np.arange(len(ends))
    found[live] = live[reverses(ends[live, 0], ends[live, 1], [each[live] for each in currents])]
    return found


def usual_entropy(network: Network, reverse: Ints, usual: Floats) -> Floats:
    """Give each channel's entropy at these counts, as the rate equations have it."""
    with np.errstate(divide="ignore"):
        logs = np.log(network.constant) + np.einsum("ri,i->r", network.needs, np.log(usual))
    for r in network.functions:
        counts = np.maximum(np.round(usual), network.needs[r]).astype(np.uint64)
        with contextlib.suppress(InputError):  # any value will do, since the remainder is exact
            logs[r] = np.log(network.rates(counts[None])[0, r] or 1.0)
    logs = np.where(network.live, logs, 0.0)
    return logs - logs[reverse]
