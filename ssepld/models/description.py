"""What a model says of itself. Datasets record it, so nothing need be guessed from a name."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple


class Identity(NamedTuple):
    """The hashes of a user's function, from `ssepld.models.functions.identity`."""

    #: Empty if some of the source is not to be had.
    source: str
    bytecode: str
    python: str

    @property
    def best(self) -> str:
        return self.source or self.bytecode


@dataclass(frozen=True)
class Geometry:
    """What the entries of a configuration are."""

    #: Sites on a ``"ring"``, an open ``"line"``, a square ``"grid"`` or any other ``"network"``;
    #: ``"states"``, of which the current one holds 1; ``"counts"``; or real ``"coordinates"``.
    kind: Literal["ring", "line", "grid", "network", "states", "counts", "coordinates"] = (
        "coordinates"
    )
    #: Sites in each row of a grid.
    width: int = 0
    #: A name for each entry, such as its species, if they have any.
    labels: tuple[str, ...] = ()
    #: The period of each coordinate, or 0 for one that has none. Empty if none has one.
    periods: tuple[float, ...] = ()


@dataclass(frozen=True)
class Scaling:
    """The quantity ``of``, times a factor."""

    of: str
    factor: Any


def diffusive(L: Any) -> dict[str, Scaling]:
    """Give the SSEP's multiples, which stay finite as the ring grows. L may be an array."""
    return {
        "lam": Scaling("s", L**2),
        "phi": Scaling("psi", L),
        "k": Scaling("mean_rate", 1 / L),
        "susceptibility": Scaling("variance_rate", L**-3),
    }


@dataclass(frozen=True)
class Description:
    """All that tells one model from another, and how its results are to be labelled."""

    #: What datasets call the model. A user may choose any name, so it decides nothing.
    name: str
    #: The kind of process, such as ``"lattice"`` or ``"chain"``.
    family: str
    #: Scalars that become coordinates, and key the random streams.
    parameters: Mapping[str, int | float | str] = field(default_factory=dict)
    geometry: Geometry = Geometry()
    #: The public class that makes this model from its parameters alone, if one does.
    built_in: str = ""
    #: Whatever else defines the model, as text. Checkpoints compare it.
    definition: str = ""
    #: The user's functions that define it, by their roles.
    functions: Mapping[str, Identity] = field(default_factory=dict)
    #: Its own multiples of ``s``, ``psi``, ``mean_rate`` and ``variance_rate``.
    scalings: Mapping[str, Scaling] = field(default_factory=dict)
    #: What ``observe=`` calls the increment of *A* over one interval.
    increment_name: str = "increment"
    #: Slow observables that every run records, for its diagnosis.
    slow_observables: tuple[str, ...] = ()
    #: Time passes in steps of this length, or continuously if it is 0.
    time_step: float = 0.0

    def whole_steps(self, interval: float) -> float:
        """Round an interval down to one that the model can make, which is at least one step."""
        if not self.time_step or math.isinf(interval):
            return interval
        return self.time_step * max(1, math.floor(interval / self.time_step * (1 + 1e-9)))
