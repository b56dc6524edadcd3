"""PRISM's explicit files: a chain in .tra, its start in .lab, and rewards in .srew and .trew.

A line of transitions is "i j x [action]" or, in the form by rows, "i x:j x:j … [action]".
"""

from __future__ import annotations

import contextlib
import re
from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ssepld.errors import InputError
from ssepld.models.base import Floats
from ssepld.readers.listing import Listing, require_plausible_size
from ssepld.readers.records import Records, require_count
from ssepld.readers.text import quoted, read_text

_TYPE = re.compile(r"^# *Transitions *\((\w{1,20})\)", re.MULTILINE)
_VALUES = {"CTMC": "rates", "DTMC": "probabilities"}
#: PRISM has given each kind of reward two extensions over the years.
STATE_REWARDS, TRANSITION_REWARDS = (".srew", ".rews"), (".trew", ".rewt")


def _not_a_chain(kind: str) -> InputError:
    return InputError(
        f"It holds a model of the type {kind}, and only a CTMC or a DTMC is a Markov chain. "
        "Export the chain that a strategy induces."
    )


def _transitions(text: str) -> Listing:
    records, wanted = Records(text, "#"), "the numbers of states and of transitions"
    sizes = records.sizes(wanted)
    if len(sizes) in (3, 4):
        raise _not_a_chain("MDP" if len(sizes) == 3 else "POMDP")
    if len(sizes) != 2:
        raise records.fault([*map(str, sizes)], wanted)
    n, lines, ends, values = sizes[0], array("q"), array("q"), array("d")
    actions: list[str] = []
    for words in records:
        source, action = records.state(words[0], 1, 0, n), ""
        if len(words) == 1 or ":" in words[1]:
            if len(words) > 1 and words[-1].isidentifier():
                action = words.pop()
            for column, word in enumerate(words[1:], 2):
                value, _, target = word.partition(":")
                values.append(records.number(value, column))
                ends.extend((source, records.state(target, column, 0, n)))
        elif len(words) == 3 or (len(words) == 4 and words[3][0] not in "0123456789."):
            ends.extend((source, records.state(words[1], 2, 0, n)))
            values.append(records.number(words[2], 3))
            action = words[3] if len(words) == 4 else ""
        else:
            raise records.fault(words, "two states, a number and perhaps an action")
        added = len(values) - len(lines)
        lines.extend([records.line] * added)
        actions += [action] * added
    require_count(len(values), sizes[1])
    first, second = np.array(ends, np.int64).reshape(-1, 2).T
    weight = np.array(values)
    return Listing(
        n, first, second, weight, lambda i: f"Line {lines[i]}", False, channels=[actions]
    )


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[str]:
    try:
        yield read_text(path)
    except InputError as error:
        raise InputError(f"In {path.name}: {error}") from None


def _require_same_states(n: int, chain: Listing) -> None:
    if n != chain.n:
        raise InputError(f"It is for {n:,} states, but the chain has {chain.n:,}. Export it again.")


def state_rewards(path: Path, chain: Listing) -> Floats:
    with _reading(path) as text:
        records, rewards = Records(text, "#"), dict[int, float]()
        sizes = records.sizes("the numbers of states and of rewards")
        _require_same_states(sizes[0], chain)
        for words in records:
            if len(words) != 2 or (state := records.state(words[0], 1, 0, chain.n)) in rewards:
                raise records.fault(words, "a state that is not yet listed, and its reward")
            rewards[state] = records.number(words[1], 2)
        require_count(len(rewards), sizes[-1])
    values = np.zeros(chain.n)
    values[list(rewards)] = list(rewards.values())
    return values


def _keys(listing: Listing, by_action: bool) -> Iterator[tuple[int, int, str]]:
    actions = listing.channels[0] if by_action and listing.channels else [""] * len(listing.source)
    return zip(listing.source.tolist(), listing.target.tolist(), actions, strict=True)


def transition_rewards(path: Path, chain: Listing) -> Floats:
    """Give the reward of each transition. One without an action is for all between its states."""
    with _reading(path) as text:
        listed = _transitions(text)
        _require_same_states(listed.n, chain)
        by_action, rewards = any(listed.channels[0]), {}
        known = set(_keys(chain, by_action))
        for i, key in enumerate(_keys(listed, by_action)):
            if key in rewards or key not in known:
                fault = "a second time" if key in rewards else "although the chain lacks it"
                raise InputError(
                    f"{listed.where(i)} rewards the transition from {key[0]} to {key[1]} {fault}. "
                    "Give each transition one reward, or give jumps= by action."
                )
            rewards[key] = listed.weight[i]
    return np.array([rewards.get(key, 0.0) for key in _keys(chain, by_action)])


def _initial(path: Path, n: int) -> Floats | None:
    """Several initial states are equally likely, as they are in PRISM."""
    with _reading(path) as text:
        records, chances = Records(text, "#"), np.zeros(n)
        declared = next(iter(records), [])
        if not declared or not all(re.fullmatch(r'\d+="[^"]*"', word) for word in declared):
            raise records.fault(declared, 'the labels, as in 0="init" 1="deadlock"')
        marks = {word.partition("=")[0] for word in declared if word.endswith('="init"')}
        for words in records:
            state = records.state(words[0].removesuffix(":"), 1, 0, n)
            if not all(map(str.isdecimal, words[1:])):
                raise records.fault(words, "a state and the numbers of its labels")
            chances[state] += not marks.isdisjoint(words[1:])
    return chances / chances.sum() if chances.any() else None


def _beside(path: Path, extensions: tuple[str, ...], argument: str) -> Path | None:
    """Find the file of the same name. PRISM numbers them if it has several reward structures."""
    stem = path.name.removesuffix(".gz").rpartition(".")[0]
    for number in ("", "1", "2"):
        for extension in extensions:
            for packing in ("", ".gz"):
                if (found := path.with_name(stem + number + extension + packing)).is_file():
                    if not number:
                        return found
                    if argument and not path.with_name(f"{stem}{number}.tra").exists():
                        raise InputError(
                            f"It has several reward structures, such as {quoted(found.name)}. "
                            f"Give {argument}= the file that A should count, or {argument}=0."
                        )
    return None


def read_prism(path: Path, text: str, *, jumps: bool, state: bool, initial: bool) -> Listing:
    """Read a chain, and those of its further parts that are asked for and lie beside it."""
    kind = found[1] if (found := _TYPE.search(text[:1000])) else None
    if kind and kind not in _VALUES:
        raise _not_a_chain(kind)
    chain = _transitions(text)
    require_plausible_size(chain.n, len(chain.source))
    chain.values = _VALUES.get(kind or "")
    if initial and (labels := _beside(path, (".lab",), "")):
        chain.initial = _initial(labels, chain.n)
    if state and (rewards := _beside(path, STATE_REWARDS, "state")):
        chain.state = state_rewards(rewards, chain)
    if jumps and (rewards := _beside(path, TRANSITION_REWARDS, "jumps")):
        chain.increment = transition_rewards(rewards, chain)
    if jumps and state and chain.state is None and chain.increment is None:
        chain.increment = 1.0 * (chain.source != chain.target)  # PRISM gives deadlocks a loop
    return chain
