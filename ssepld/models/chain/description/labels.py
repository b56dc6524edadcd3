"""Put pandas and xarray objects into one order of the states, by their labels."""

from __future__ import annotations

from typing import Any

import numpy as np

from ssepld.errors import InputError

#: An axis: its name, if it has one, and its labels as text.
_Axis = tuple[Any, list[str]]


def _text(label: Any) -> str:
    """A CSV file gives numbers for the rows, and the same numbers as text for the columns."""
    return str(label).strip().removesuffix(".0")


def _axes(value: Any) -> list[_Axis]:
    if hasattr(value, "dims") and hasattr(value, "get_index"):
        indexes = [value.get_index(dim) for dim in value.dims]
    else:
        indexes = list(value.axes) if hasattr(value, "iloc") else []
    return [(index.name, [_text(label) for label in index]) for index in indexes]


def _is_plain(labels: list[str]) -> bool:
    return labels == [str(i) for i in range(len(labels))]


def _order(name: str, labels: list[str], states: list[str]) -> list[int]:
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise InputError(f"{name} has the label {twice!r} twice. Give each state one label.")
    if set(labels) == set(states):
        place = {label: i for i, label in enumerate(labels)}
        return [place[state] for state in states]
    # Rows and columns that share no label say nothing about the order, such as "from a" and "to a".
    unrelated = name == "rates" and set(labels).isdisjoint(states)
    if len(labels) != len(states) or _is_plain(labels) or unrelated:
        return list(range(len(labels)))
    stray = next(label for label in labels if label not in states)
    raise InputError(
        f"{name} has the label {stray!r}, which is not among the states, "
        f"{', '.join(states[:8])}{', ...' * (len(states) > 8)}. Use the same labels everywhere, or "
        "give plain arrays, which are read by position."
    )


def aligned(**arguments: Any) -> list[Any]:
    """Give the arguments with labelled ones as arrays, in the order of the first's rows."""
    axes = {name: _axes(value) for name, value in arguments.items()}
    every = [labels for each in axes.values() for _, labels in each]
    first = next(iter(axes.values()))
    states = every[0] if first else []
    if every and (not states or _is_plain(states)):
        named = (labels for labels in every if set(labels) != {*map(str, range(len(labels)))})
        states = next(named, [str(i) for i in range(len(every[0]))])
    results = []
    for name, value in arguments.items():
        if own := axes[name]:
            value, names = np.asarray(value), [axis for axis, _ in own]
            if len(set(names)) == 2 and names[::-1] == [axis for axis, _ in first]:
                value, own = value.T, own[::-1]
            value = value[np.ix_(*(_order(name, labels, states) for _, labels in own))]
        results.append(value)
    return results
