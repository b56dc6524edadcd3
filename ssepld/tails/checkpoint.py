"""Keep the work of ``tail`` in a file: its fits, and what it keeps of each finished run.

A later call makes the same choices from the start, and finds the runs that it asks for done.
"""

from __future__ import annotations

import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ssepld.cloning import checkpoint_file
from ssepld.cloning.checkpoint import Writer, refusal
from ssepld.cloning.checkpoint_file import Reader
from ssepld.cloning.matching import describe_model, first_difference, functions_of
from ssepld.cloning.problem import Record
from ssepld.models.steerable import FittedSteering
from ssepld.tails.guidance import Phase
from ssepld.tails.search import TailSearch

_EVERY_SECONDS = 30.0


class TailCheckpoint:
    """The file of one call. Making it loads what the file holds into the search."""

    def __init__(self, path: Path, search: TailSearch) -> None:
        self._path, self._search, self._writer = path, search, Writer(path)
        event, seed = search.event, search.runs.seed
        call = describe_model(event.model) | {"t_obs": event.t_obs, "side": event.side}
        call |= {event.side: event.values, "seed": seed}
        call["functions"] = functions_of(event.model, None)
        self._manifest: dict[str, Any] = {"seed": str(seed), "tail": call}
        if path.exists():
            self._load(json.loads(json.dumps(call)))
        checkpoint_file.remove_drafts(path)
        self._saved_at = time.monotonic()

    def _load(self, call: dict[str, Any]) -> None:
        model, fits = self._search.event.model, self._search.guidance.stored_fits
        with Reader(self._path) as reader:
            if "tail" not in reader.manifest:
                raise refusal(self._path, "it was not written by tail")
            if difference := first_difference(reader.manifest["tail"], call):
                raise refusal(self._path, difference)
            for group in reader.groups:
                kept = reader.read(group)
                if group == "runs":
                    for i, name in enumerate(kept.pop("name").tolist()):
                        self._search.runs.kept[name] = {key: x[i] for key, x in kept.items()}
                else:
                    steering = FittedSteering.unpacked(model, kept)
                    phase = Phase(steering, kept["states"], float(kept["dt"]))
                    fits.setdefault(float(kept["strength"]), []).append(phase)

    def _groups(self) -> Iterator[tuple[str, Record]]:
        guidance, runs = self._search.guidance, self._search.runs.kept
        for number, (theta, phases) in enumerate((guidance.stored_fits | guidance.fits).items()):
            for place, phase in enumerate(phases):
                own = {"strength": theta, "states": phase.states, "dt": phase.dt}
                own |= phase.steering.packed()
                yield f"fit/{number}/{place}", {name: np.asarray(x) for name, x in own.items()}
        if first := next(iter(runs.values()), None):
            columns = {name: np.array([run[name] for run in runs.values()]) for name in first}
            yield "runs", columns | {"name": np.array(list(runs))}

    def save_if_due(self) -> None:
        if time.monotonic() - self._saved_at >= _EVERY_SECONDS:
            self.save()

    def save(self) -> None:
        self._writer.write(self._manifest, self._groups())
        self._saved_at = time.monotonic()
