"""Turn the arguments of `Reactions` into channels, species and the parts of the observable."""

from __future__ import annotations

import difflib
import inspect
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.base import Floats
from ssepld.models.reactions.description.equations import MOST_MOLECULES, Equation, parse, pointing
from ssepld.models.reactions.kernels.network import Channel, RateLaw

#: Floats hold every whole number up to here, with room to grow.
_MOST_COUNTED = 10**15
#: Species times channels. The tables of a network are dense, and take 80 MB each at this size.
_MOST_CELLS = 10**7
#: Two names that share this much of their letters may be one name, mistyped.
_ALIKE = 0.8


def _listed(names: Collection[str]) -> str:
    return ", ".join(list(names)[:12]) + ", ..." * (len(names) > 12)


def _meant(name: Any, names: Collection[str], cutoff: float = 0.6) -> str:
    """Give the nearest of these names, whatever its case, or ''."""
    folded = {each.casefold(): each for each in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, 1, cutoff)
    return folded[close[0]] if close else ""


def _hint(name: Any, names: Collection[str]) -> str:
    return f" Did you mean {meant!r}?" if (meant := _meant(name, names)) else ""


def read_law(role: str, function: Any) -> RateLaw:
    """Find the species that a user's function reads, which are the names of its arguments."""
    if isinstance(function, RateLaw):
        return function
    try:
        arguments = inspect.signature(getattr(function, "py_func", function)).parameters.values()
    except (TypeError, ValueError):
        raise InputError(
            f"{role} is {function!r}, and no plain function. Write it as `lambda X, Y: ...`, with "
            "the species that it reads as its arguments."
        ) from None
    return RateLaw(function, tuple(each.name for each in arguments if each.default is each.empty))


def require_species(role: str, law: RateLaw, species: Collection[str]) -> None:
    for name in law.species:
        if name not in species:
            raise InputError(
                f"{role} takes the argument {name!r}, which is no species.{_hint(name, species)} "
                f"Name each argument after the species whose count it is: {_listed(species)}."
            )


def _read_rate(role: str, rate: Any) -> float | RateLaw:
    if callable(rate) or isinstance(rate, RateLaw):
        return read_law(role, rate)
    if (constant := checks.real(role, rate)) < 0:
        raise InputError(f"{role} is {constant:g}, which is negative. Give a rate of at least 0.")
    return constant


def _directions(equation: Equation, rates: Any) -> Iterator[Channel]:
    text, label, left, right = equation[:4]
    given = list(rates) if checks.is_sequence(rates) else [rates]
    if len(given) != 1 + equation.reversible:
        wanted = "two rates, as (forward, backward)" if equation.reversible else "one rate"
        other = "-> for one direction" if equation.reversible else "<-> for both directions"
        raise InputError(
            f"reactions gives {rates!r} for {text!r}. Give {wanted}, or write {other}."
        )
    yield Channel(label, left, right, given[0])
    if equation.reversible:
        yield Channel(label, right, left, given[1], backward=True)


def _checked(channel: Channel) -> Channel:
    left, right = (
        {
            name: checks.integer(f"the number of {name} in {channel}", count, 1, MOST_MOLECULES)
            for name, count in side.items()
        }
        for side in (channel.reactants, channel.products)
    )
    rate = _read_rate(f"the rate of {channel}", channel.rate)
    return Channel(channel.id, left, right, rate, channel.backward)


def read_channels(reactions: Any) -> tuple[list[Channel], list[Equation]]:
    """Give a channel for each direction of each reaction, and the equations that were typed."""
    entries = reactions.items() if isinstance(reactions, Mapping) else reactions
    usage = "Give a dictionary of equations and their rates, such as {'A -> B': 2.0}."
    if not checks.is_sequence(entries):
        raise InputError(f"reactions={reactions!r} is not a network. {usage}")
    channels, equations = [], []
    for entry in entries:
        if isinstance(entry, Channel):
            channels.append(entry)
        elif isinstance(entry, tuple | list) and len(entry) == 2:
            equations.append(parse(entry[0]))
            channels += _directions(equations[-1], entry[1])
        else:
            raise InputError(f"reactions has {entry!r}, and not an equation with its rate. {usage}")
    if not channels:
        raise InputError(f"reactions is empty. {usage}")
    return list(map(_checked, channels)), equations


def _by_species(argument: str, given: Any) -> dict[str, Any]:
    if given is not None and not hasattr(given, "items"):
        raise InputError(
            f"{argument}={given!r} is not a dictionary. Give it by species, as in {{'X': 1}}."
        )
    return {} if given is None else dict(given.items())


def _refuse_typos(
    equations: Sequence[Equation], channels: Sequence[Channel], listed: Collection[str]
) -> None:
    """A species that ``initial`` leaves out starts at 0, unless it looks like a slip of the pen."""
    mentions = Counter(name for equation in equations for name in equation.places)
    made = {n for c in channels for n, count in c.products.items() if count > c.reactants.get(n, 0)}
    for equation in equations:
        for name, place in equation.places.items():
            if name in listed or (name in made and mentions[name] > 1):
                continue
            others = {*mentions, *listed} - {name}
            meant = _meant(name, others, _ALIKE)
            if name not in made:
                fault = f"No reaction makes {name}, and initial lacks it.{_hint(name, others)}"
            elif meant and meant.rstrip("0123456789") != name.rstrip("0123456789"):
                fault = f"{name} is named nowhere else. Did you mean {meant!r}?"
            else:
                continue
            fault += " If it is a species, give its count in initial."
            raise pointing("reactions", equation.text, place, len(name), fault)


def read_initial(
    initial: Any, channels: Sequence[Channel], equations: Sequence[Equation]
) -> dict[str, int]:
    """Give the count of every species: those of ``initial`` first, and in its order."""
    given = _by_species("initial", initial)
    laws = [(f"the rate of {c}", c.rate) for c in channels if isinstance(c.rate, RateLaw)]
    reacting = dict.fromkeys(name for c in channels for name in (*c.reactants, *c.products))
    read = {name for _, law in laws for name in law.species}
    for name in given:
        if not isinstance(name, str) or (equations and name not in reacting and name not in read):
            raise InputError(
                f"initial has {name!r}, which is in no reaction.{_hint(name, reacting)} "
                f"The species are {_listed(reacting)}."
            )
    _refuse_typos(equations, channels, given)
    counts = {
        name: checks.integer(f"initial[{name!r}]", given.get(name, 0), 0, _MOST_COUNTED)
        for name in given | reacting
    }
    for role, law in laws:
        require_species(role, law, counts)
    if not 0 < len(counts) * len(channels) <= _MOST_CELLS:
        raise InputError(
            f"reactions has {len(channels):,} channels among {len(counts):,} species. Give a "
            f"network in which the product of the two is from 1 to {_MOST_CELLS:,}."
        )
    return counts


def read_state(state: Any, species: Sequence[str]) -> Floats:
    """Give what one molecule of each species adds to *A* in a unit of time."""
    given = _by_species("state", state)
    for name in given:
        if name not in species:
            raise InputError(
                f"state has {name!r}, which is no species.{_hint(name, species)} "
                f"The species are {_listed(species)}."
            )
    return np.array([checks.real(f"state[{name!r}]", given.get(name, 0)) for name in species])


def _named_by(key: Any, channels: Sequence[Channel], species: Collection[str]) -> list[list[int]]:
    """Give the channels that a key of ``jumps`` names: forward, and backward if it has both."""
    ids = {c.id for c in channels} - {""}
    if key in ids:
        both = [
            [r for r, c in enumerate(channels) if (c.id, c.backward) == (key, backward)]
            for backward in (False, True)
        ]
        return [each for each in both if each]
    if isinstance(key, str) and ids and key.isidentifier():
        raise InputError(
            f"jumps has {key!r}, which labels no reaction.{_hint(key, ids)} "
            f"Give an equation, or one of {_listed(sorted(ids))}."
        )
    equation = parse(key, "jumps")
    for name, place in equation.places.items():
        if name not in species:
            fault = f"{name} is no species.{_hint(name, species)} They are {_listed(species)}."
            raise pointing("jumps", key, place, len(name), fault)
    sides = equation.reactants, equation.products
    found = [
        [
            r
            for r, c in enumerate(channels)
            if (c.reactants, c.products) == way and equation.label in ("", c.id)
        ]
        for way in (sides, sides[::-1])[: 1 + equation.reversible]
    ]
    if not all(found):
        known = [c.text for c in channels]
        raise InputError(
            f"jumps has {key!r}, which is not among the reactions.{_hint(key, known)} "
            f"They are {_listed(known)}."
        )
    return found


def read_jumps(jumps: Any, channels: Sequence[Channel], species: Collection[str]) -> Floats:
    """Give what each channel adds to *A*."""
    if not hasattr(jumps, "items"):
        if checks.is_sequence(jumps) or isinstance(jumps, str):
            raise InputError(
                f"jumps={jumps!r} gives no increments. Give one number for all reactions, or a "
                f"dictionary such as {{{channels[0].text!r}: 1}}."
            )
        return np.full(len(channels), checks.real("jumps", jumps))
    increments, keys = np.zeros(len(channels)), dict[int, Any]()
    for key, value in jumps.items():
        directions = _named_by(key, channels, species)
        values = list(value) if checks.is_sequence(value) else [value] * len(directions)
        if len(values) != len(directions):
            wanted = "one number" + ", or a pair (forward, backward)" * (len(directions) == 2)
            raise InputError(f"jumps gives {value!r} for {key!r}. Give {wanted}.")
        for named, increment in zip(directions, values, strict=True):
            for r in named:
                if keys.setdefault(r, key) != key:
                    raise InputError(
                        f"jumps names {channels[r]} twice, as {keys[r]!r} and as {key!r}. "
                        "Give each channel one increment."
                    )
            increments[named] = checks.real(f"jumps[{key!r}]", increment)
    return increments
