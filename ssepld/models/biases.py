"""Read the bias of a call: one number, a list, or a dictionary that biases counters jointly."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ssepld import checks
from ssepld.errors import InputError, SolverError
from ssepld.models.base import Floats, Model, read_bias, require
from ssepld.models.counters import ENTROPY, OWN, WithCounters, no_entropy
from ssepld.names import COUNTER_NAMES, bias_on

#: Each point has a copy of the model, so a slip in a range should not fill the memory.
_MOST_POINTS = 10**5


class BiasPoint(NamedTuple):
    """One choice of the biases, as one number ``s`` on the *A* of ``model``."""

    model: Model
    s: float
    #: The biases as the user typed them, by the names of their coordinates.
    coords: Mapping[str, float]
    #: The bias on each counter that the model tallies.
    by_counter: Floats

    def __str__(self) -> str:
        return ", ".join(f"{name}={value:g}" for name, value in self.coords.items())


@dataclass(frozen=True)
class Biases:
    """The points of a ``lam`` or ``s`` argument, in row-major order of ``axes``."""

    points: list[BiasPoint]
    #: The biases that were given as sequences, which become dimensions.
    axes: Mapping[str, list[float]]


def asks_for_counters(model: Model, s: Any) -> bool:
    """Say whether a call reports counters. Without them, it costs nothing that they exist."""
    return isinstance(s, Mapping) or (isinstance(model, WithCounters) and model.has_users_counters)


def read_biases(model: Model, lam: Any, s: Any) -> Biases:
    """Check the bias of a call. Unless it `asks_for_counters`, each point has ``model`` itself."""
    if isinstance(lam, Mapping):
        raise InputError(f"lam={lam!r} is a dictionary. Give joint biases by keyword, as s=.")
    if isinstance(s, Mapping) and lam is None:
        instead = "Only jump processes have counters: give s as a number, for its own A"
        return _joint(require(model, WithCounters, "take a dictionary for s", instead), s)
    name, typed, strengths = read_bias(model, lam, s)
    axes = {name: typed} if checks.is_sequence(s if lam is None else lam) else {}
    pairs = list(zip(strengths, ({name: value} for value in typed), strict=True))
    if isinstance(model, WithCounters) and model.has_users_counters:
        _require_free(model, [])
        return Biases([_point(model, [0], [x], coords) for x, coords in pairs], axes)
    return Biases([BiasPoint(model, *pair, np.zeros(0)) for pair in pairs], axes)


@contextlib.contextmanager
def naming(point: BiasPoint) -> Iterator[None]:
    """Say which joint biases an error is about, since it knows only the s on their sum."""
    try:
        yield
    except (InputError, SolverError) as error:
        is_joint = point.coords.keys().isdisjoint(["s", "lam"])
        if is_joint and error.args and f"s={point.s:g}" in str(error.args[0]):
            error.args = (
                f"With {point}, of which s is the largest: {error.args[0]}",
                *error.args[1:],
            )
        raise


def _point(model: WithCounters, places: list[int], values: Any, coords: Any) -> BiasPoint:
    biases = np.zeros(len(model.counter_names))
    biases[places] = values
    return BiasPoint(*model.biased(biases), coords, biases)


def _joint(model: WithCounters, s: Mapping[Any, Any]) -> Biases:
    if not s:
        raise InputError("s is empty. Give a number, or a dictionary such as {'activity': 0.1}.")
    places = [_place(model, name) for name in s]
    if len(set(places)) < len(places):
        raise InputError(
            f"s has both 'A' and {model.counter_names[0]!r}, which are one counter. Leave one out."
        )
    values = {bias_on(name): checks.each(f"s[{name!r}]", s[name], checks.real) for name in s}
    _require_free(model, list(values))
    if (count := math.prod(map(len, values.values()))) > _MOST_POINTS:
        raise InputError(
            f"s makes a grid of {count:,} points, and the limit is {_MOST_POINTS:,}. Every value "
            "of one list is combined with every value of the others, so shorten them."
        )
    points = [
        _point(model, places, chosen, dict(zip(values, chosen, strict=True)))
        for chosen in itertools.product(*values.values())
    ]
    listed = [bias_on(name) for name in s if checks.is_sequence(s[name])]
    return Biases(points, {name: values[name] for name in listed})


def _place(model: WithCounters, name: Any) -> int:
    names = model.counter_names
    if name == OWN or name in names:
        return 0 if name == OWN else names.index(name)
    if name == ENTROPY:
        raise no_entropy(model.one_way_jump())
    own = "'A'" if names[0] == OWN else f"{names[0]!r} (or 'A')"
    word = name if isinstance(name, str) and name.isidentifier() else "current"
    raise InputError(
        f"s has {name!r}, which is no counter of this model.{checks.suggestion(name, names)} It "
        f"has {own} for its own observable{''.join(f', {each!r}' for each in names[1:])}. "
        f"{model.how_to_count(word)}."
    )


def _require_free(model: Model, coords: list[str]) -> None:
    for name in {*COUNTER_NAMES, *coords}.intersection(
        [*model.parameters, *model.description.slow_observables]
    ):
        raise InputError(
            f"model has a parameter or an observable named {name!r}, which results with counters "
            "need for themselves. Rename it."
        )
