"""A run between two intervals, cut into pieces that any number of ranks can take up again.

Random numbers are keyed by slot and interval, so no generator is saved. A piece covers a range of
slots, and is named ``kind/first/stop/start``. Pieces pass through rank 0 one at a time.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssepld.cloning.collectors import sample_intervals
from ssepld.cloning.genealogy import encode, look_up, tree_bytes
from ssepld.cloning.loop import Cloning
from ssepld.cloning.problem import Record

KINDS = ("rows", "roots", "tree", "living")
_PIECE_BYTES = 1 << 24


def _span(cloning: Cloning) -> list[int]:
    team = cloning.team
    return team.bounds(cloning.problem.n_clones)[team.rank : team.rank + 2]


def _own_pieces(cloning: Cloning) -> Iterator[tuple[str, Record]]:
    first, stop = _span(cloning)
    if first == stop:
        return
    step = max(1, _PIECE_BYTES // cloning.rows[0].nbytes)
    for kind, rows in (("rows", cloning.rows), ("roots", cloning.genealogy.roots)):
        for at in range(0, len(rows), step):
            name = f"{kind}/{first + at}/{min(first + at + step, stop)}/0"
            yield name, {"rows": rows[at : at + step]}
    generations = cloning.genealogy.generations
    step = max(1, _PIECE_BYTES // tree_bytes(stop - first, cloning.problem.selection))
    for at in range(0, len(generations), step):
        codes = generations[at : at + step]
        piece = {
            "codes": np.concatenate([code.view(np.int32) for code in codes]),
            "sizes": np.array([code.nbytes // 4 for code in codes]),
            "unary": np.array([code.dtype == np.uint64 for code in codes]),
        }
        yield f"tree/{first}/{stop}/{at}", piece
    if cloning.living.samples:
        yield f"living/{first}/{stop}/0", {"rows": np.concatenate(cloning.living.samples)}


def take_apart(cloning: Cloning) -> Iterator[tuple[str, Record]]:
    """Yield the whole run on rank 0, and nothing elsewhere. Every rank must exhaust this."""
    team = cloning.team
    survivors = np.zeros_like(cloning.survivors)
    for source in range(team.size):
        share = team.hand_over(cloning.survivors, source, 0)
        survivors += 0 if share is None else share
        pieces = _own_pieces(cloning) if team.rank == source else iter(())
        while team.allgather(int((piece := next(pieces, None)) is not None))[source]:
            cloning.workers.poll()
            if arrived := team.hand_over(piece, source, 0):
                yield arrived
    if team.rank == 0:
        history = {"log_growth": cloning.log_growth, "ess": cloning.ess, "survivors": survivors}
        history |= {"lagged": cloning.lagged.rates[0], "done": np.array(cloning.done)}
        yield "history", history


def put_together(cloning: Cloning, groups: Sequence[str], read: Callable[[str], Record]) -> None:
    """Bring a fresh run to the saved state. Only rank 0's ``groups`` and ``read`` are used."""
    team, poll = cloning.team, cloning.workers.poll
    names, history = team.allgather((groups, read("history")) if team.rank == 0 else ((), {}))[0]
    assembly = _Assembly(cloning, history)
    ranges = list(itertools.pairwise(team.bounds(cloning.problem.n_clones)))
    for name in names:
        kind, *numbers = name.split("/")
        if kind not in KINDS:
            continue
        poll()
        first, stop, start = map(int, numbers)
        piece = read(name) if team.rank == 0 else None
        for target, (low, high) in enumerate(ranges):
            if max(first, low) < min(stop, high) and (own := team.hand_over(piece, 0, target)):
                assembly.add(kind, range(first, stop), start, own)
    assembly.finish()


class _Assembly:
    """Takes from each piece, in the order of their slots, the part that this rank holds."""

    def __init__(self, cloning: Cloning, history: Record) -> None:
        self.cloning, self.own = cloning, range(*_span(cloning))
        cloning.done = int(history["done"])
        cloning.log_growth[:], cloning.ess[:] = history["log_growth"], history["ess"]
        cloning.survivors[:] = history["survivors"] if cloning.team.rank == 0 else 0
        cloning.lagged.rates[0] = history["lagged"]
        self.n_generations = max(0, cloning.done - cloning.genealogy.first_interval)
        if self.n_generations:
            cloning.genealogy.roots = cloning.rows[:, : cloning.problem.model.n_words].copy()
        #: For each generation, encoded stretches of this rank's parents, with their lengths.
        self.stretches: dict[int, list[tuple[NDArray[Any], int]]] = defaultdict(list)
        sampled = [i for i in sample_intervals(cloning.problem).tolist() if i < cloning.done]
        self.chosen = [cloning.living.chosen(interval) for interval in sampled]
        for interval in sampled:  # samples of the right shapes, to be filled in
            cloning.living.after_selection(interval, cloning.rows)

    def add(self, kind: str, slots: range, start: int, piece: Record) -> None:
        cloning, own = self.cloning, self.own
        low, high = max(slots.start, own.start), min(slots.stop, own.stop)
        theirs = slice(low - slots.start, high - slots.start)
        if kind == "tree":
            codes = np.split(piece["codes"], piece["sizes"].cumsum()[:-1])
            for generation, (code, unary) in enumerate(zip(codes, piece["unary"], strict=True)):
                cloning.workers.poll()
                code = code.copy().view(np.uint64 if unary else np.int32)
                if high - low < len(slots):
                    code = encode(look_up(code, np.arange(theirs.start, theirs.stop)))
                self.stretches[start + generation].append((code, high - low))
        elif kind == "living":
            rows = piece["rows"]
            for chosen, sample in zip(self.chosen, cloning.living.samples, strict=True):
                a, b, c, d, mine = chosen.searchsorted(
                    [slots.start, low, high, slots.stop, own.start]
                )
                sample[b - mine : c - mine], rows = rows[b - a : c - a], rows[d - a :]
        else:
            rows = cloning.rows if kind == "rows" else cloning.genealogy.roots
            rows[low - own.start : high - own.start] = piece["rows"][theirs]

    def finish(self) -> None:
        for generation in range(self.n_generations):
            self.cloning.workers.poll()
            stretches = self.stretches.pop(generation, [])
            if len(stretches) == 1:
                code = stretches[0][0]
            else:
                parents = [look_up(code, np.arange(size)) for code, size in stretches]
                code = encode(np.concatenate([np.empty(0, np.int64), *parents]))
            self.cloning.genealogy.generations.append(code)
