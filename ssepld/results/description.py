"""How a dataset says what made it, and how analyses, plots and joins ask.

The attribute ``model_description`` lists a `Record` for each value of the model's parameters. But
`xarray.concat` keeps only the first dataset's attributes, and other operations keep none. So
simulated points also carry ``model_id``, a number that survives. A record is believed only where
that number agrees with it.
"""

from __future__ import annotations

import dataclasses
import functools
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ssepld.compiled.streams import derive_key
from ssepld.models.description import Description, Geometry, Identity, Scaling, diffusive
from ssepld.models.functions.older import without_hashes
from ssepld.names import bias_on
from ssepld.results import marks, older

ATTRIBUTE = "model_description"
#: Geometries whose entries are the L sites of a lattice.
_LATTICES = ("ring", "line", "grid", "network")


@dataclass(frozen=True)
class Record:
    """A model's `Description`, in plain values."""

    name: str
    family: str
    built_in: str
    parameters: dict[str, Any]
    geometry: dict[str, Any]
    #: The quantity of which each scaled one is a multiple.
    scalings: dict[str, str]
    increment_name: str
    #: A hash of the definition, which is the same under every version of Python.
    definition: str
    #: The fields of each function's `Identity`, by its role.
    functions: dict[str, list[str]]
    time_step: float

    @classmethod
    def of(cls, model: Description) -> Record:
        return cls(
            model.name,
            model.family,
            model.built_in,
            dict(model.parameters),
            dataclasses.asdict(model.geometry),
            {name: scaling.of for name, scaling in model.scalings.items()},
            model.increment_name,
            f"{derive_key(without_hashes(model.definition)):016x}",
            {role: list(identity) for role, identity in model.functions.items()},
            model.time_step,
        )

    @property
    def series(self) -> int:
        """A hash of what one model keeps at all values of its parameters."""
        names = sorted(self.parameters), sorted(self.functions)
        return marks.series_mark(
            self.built_in or self.name, self.family, bool(self.built_in), names
        )

    @property
    def mark(self) -> float:
        """The value of ``model_id``."""
        values = [(n, v if isinstance(v, str) else float(v)) for n, v in self.parameters.items()]
        code = [(role, Identity(*each).best) for role, each in self.functions.items()]
        identity = sorted(values), self.definition, float(self.time_step), sorted(code)
        return marks.model_id(self.geometry["kind"], self.series, identity)

    def suits(self, data: xr.Dataset) -> bool:
        """Say whether the dataset has these values of the parameters, or has lost them."""
        kept = {name: value for name, value in self.parameters.items() if name in data.coords}
        return all(value in data.variables[n].values.ravel().tolist() for n, value in kept.items())


def as_text(records: Iterable[Record]) -> str:
    """Give the value of the attribute, with each record once."""
    texts = (json.dumps(vars(record), default=lambda value: value.item()) for record in records)
    return f"[{', '.join(dict.fromkeys(texts))}]"


def _build(kind: Any, values: Mapping[str, Any]) -> Any:
    """Make a dataclass, and pass over whatever a later release has added to it."""
    kept = {
        each.name: values[each.name] for each in dataclasses.fields(kind) if each.name in values
    }
    return kind(**{name: tuple(v) if isinstance(v, list) else v for name, v in kept.items()})


@functools.lru_cache(maxsize=64)
def _parse(text: str) -> tuple[Record, ...]:
    try:
        return tuple(_build(Record, each) for each in json.loads(text))
    except (TypeError, ValueError):  # absent, or overwritten with something else
        return ()


def all_records(data: xr.Dataset) -> tuple[Record, ...]:
    """Give every record in the attribute, even of points that a selection has left out."""
    return _parse(str(data.attrs.get(ATTRIBUTE, "")))


def marks_in(data: xr.Dataset) -> list[float]:
    """Give the distinct values of ``model_id``, without any that arithmetic has spoilt."""
    if "model_id" not in data.variables:
        return []
    values = np.unique(np.rint(data.variables["model_id"].values.astype(float)))
    return [mark for mark in values[np.isfinite(values)].tolist() if marks.kind_in(mark)]


def own_records(data: xr.Dataset) -> list[Record]:
    """Give the records of the points that the dataset holds."""
    found = marks_in(data)
    return [r for r in all_records(data) if (r.mark in found if found else r.suits(data))]


@dataclass(frozen=True)
class Known:
    """What is true of the models of all the points of a dataset. What is not known is empty."""

    name: str = ""
    family: str = ""
    built_in: str = ""
    parameters: tuple[str, ...] = ()
    geometry: Geometry | None = None
    scalings: Mapping[str, str] = dataclasses.field(default_factory=dict)
    increment_name: str = "increment"

    @property
    def kind(self) -> str:
        """The kind of its geometry."""
        return self.geometry.kind if self.geometry else ""

    @property
    def is_lattice(self) -> bool:
        return self.kind in _LATTICES or self.family == "lattice"

    @property
    def has_places(self) -> bool:
        """Whether the entries of a state are places to occupy, as far as is known."""
        return self.kind not in ("coordinates", "counts")

    @property
    def has_densities(self) -> bool:
        """Whether its distributions are densities, rather than the probabilities of bins."""
        return self.kind == "coordinates"

    @property
    def is_diffusive(self) -> bool:
        """Whether it is scaled as the macroscopic theory is, with λ, φ and k."""
        return self.scalings == {name: each.of for name, each in diffusive(1).items()}

    def factors(self, data: xr.Dataset) -> dict[str, Scaling]:
        """Give the scalings, with a factor for each point of the dataset."""
        if not (self.is_diffusive and "L" in data.coords):
            return {}
        return diffusive(data.variables["L"].to_base_variable().astype(float))


def _geometry(data: xr.Dataset, family: str) -> Geometry | None:
    own, found = own_records(data), marks_in(data)
    if not (found or all_records(data)):
        return older.infer_geometry(data, family)
    kinds = {marks.kind_in(mark) for mark in found}
    kinds = kinds or {record.geometry["kind"] for record in own or all_records(data)}
    if len(kinds) > 1:
        return Geometry("line") if kinds == {"line", "ring"} else None
    whole = {_build(Geometry, record.geometry) for record in own}
    if len(whole) == 1 and {*found} <= {record.mark for record in own}:
        return whole.pop()
    return _build(Geometry, {"kind": kinds.pop()})


def _record(data: xr.Dataset) -> Record | None:
    """Give a record of the model at any values of its parameters, or None if there are several."""
    recorded = all_records(data)
    if not (series := {marks.series_in(mark) for mark in marks_in(data)}):
        own = own_records(data) or recorded or [Record.of(older.infer(data))]
        return own[0] if len({record.series for record in own}) == 1 else None
    candidates = [*recorded, *map(Record.of, older.built_in_models())]
    return next((record for record in candidates if {record.series} == series), None)


def described(data: xr.Dataset) -> Known:
    """Say what is known of the model that made a dataset."""
    if (record := _record(data)) is None:
        return Known(geometry=_geometry(data, ""))
    return Known(
        record.name,
        record.family,
        record.built_in,
        tuple(record.parameters),
        _geometry(data, record.family),
        record.scalings,
        record.increment_name,
    )


def usual_name(data: xr.Dataset, quantity: str) -> str:
    """Give the model's scaled version of a quantity if the dataset holds it, as ``k`` is held."""
    scaled = (name for name, of in described(data).scalings.items() if of == quantity)
    return next((name for name in scaled if name in data.variables), quantity)


def joint_biases(data: xr.Dataset) -> list[str]:
    """Name the coordinates that hold the biases on counters, if that is how they were given."""
    if one_bias(data) == "s":
        return []
    parameters = described(data).parameters
    return [n for n in map(str, data.coords) if n.startswith(bias_on("")) and n not in parameters]


def one_bias(data: xr.Dataset) -> str:
    """Name the coordinate that holds the bias on what was cloned: *A*, or a sum of counters."""
    return "joint_s" if "joint_s" in data.coords and "s" not in data.coords else "s"
