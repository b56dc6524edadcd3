"""A real NumPy ``Generator`` that can be moved to any clone's stream in nanoseconds.

Making a generator takes longer than most steps of a simulator. So each thread keeps one, and the
five words of its SFC64 are overwritten for each clone. Compiled code and Python draw from the same
object, and so get the same numbers.
"""

from __future__ import annotations

import ctypes
import threading
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

from ssepld.compiled.jit import kernel
from ssepld.compiled.streams import derive_key, next_bits, open_stream
from ssepld.errors import SsepldError
from ssepld.models.base import Ints, Rows

#: Three random words come first. Then the count of draws, and the unused half of a draw.
DRAWS, SPARE, _WORDS = 3, 4, 5

_thread = threading.local()


@kernel
def open_streams(slots: Ints, key: np.uint64) -> Rows:
    """Give the generator's words for each slot."""
    streams = np.zeros((len(slots), _WORDS), np.uint64)
    for i in range(len(slots)):
        stream = open_stream(key, np.uint64(slots[i]))
        for word in range(DRAWS):
            streams[i, word], stream = next_bits(stream)
    return streams


def trial_streams(purpose: str, n: int) -> Rows:
    """Give streams for a trial, which are the same in every process."""
    return open_streams(np.arange(n), np.uint64(derive_key("simulator", purpose)))


class _Children(ISpawnableSeedSequence):
    """Seeds the children of ``rng.spawn`` from the clone's stream, so that they replay too."""

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return np.zeros(n_words, dtype)

    def spawn(self, n_children: int) -> Any:
        seeds = own_generator()[0].integers(2**63, size=(n_children, 2))
        return [np.random.SeedSequence(seed) for seed in seeds.tolist()]


def own_generator() -> tuple[np.random.Generator, Rows]:
    """Give this thread's generator, and a view of its words."""
    if not hasattr(_thread, "generator"):
        bits = np.random.SFC64(_Children())  # type: ignore[arg-type]
        memory = (ctypes.c_uint64 * _WORDS).from_address(bits.ctypes.state_address)
        known = {"state": {"state": np.arange(4, dtype=np.uint64)}, "has_uint32": 1, "uinteger": 1}
        bits.state = {**bits.state, **known}  # type: ignore[typeddict-item]
        if list(memory) != [0, 1, 2, 3, 2**32 + 1]:
            raise SsepldError(
                f"NumPy {np.__version__} lays out its generators in a way that Simulator does not "
                "know. Upgrade ssepld, or install an older NumPy."
            )
        _thread.generator = np.random.Generator(bits), np.ctypeslib.as_array(memory)
    return _thread.generator
