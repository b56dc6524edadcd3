"""Keep a batch's work in a file: the records of its finished runs, and the one run in progress.

Only rank 0 touches the file. It belongs to one list of problems, and any other is refused.
"""

from __future__ import annotations

import dataclasses
import itertools
import json
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from ssepld.cloning import checkpoint_file
from ssepld.cloning.checkpoint_file import Reader
from ssepld.cloning.checkpoint_state import put_together, take_apart
from ssepld.cloning.loop import Cloning
from ssepld.cloning.matching import describe_model, first_difference, functions_of
from ssepld.cloning.problem import Problem, Record
from ssepld.errors import FileError, SsepldWarning
from ssepld.models.discretised import recorded_step
from ssepld.models.functions.older import hash_of_values
from ssepld.models.functions.on_rows import probe_states


def stored_seed(path: Path) -> int | None:
    """Give the seed of the checkpoint at ``path``, if there is one."""
    if not path.exists():
        return None
    with Reader(path) as reader:
        return reader.seed


def stored_points(path: Path) -> list[dict[str, Any]]:
    """Give the descriptions of the points in the checkpoint at ``path``, if there is one."""
    if not path.exists():
        return []
    with Reader(path) as reader:
        return list(reader.manifest.get("points", []))


def _describe_point(problem: Problem) -> dict[str, Any]:
    model, recording = problem.model, problem.recording
    plain = ("s", "n_clones", "t_obs", "dt", "selection", "dynamics", "seed", "stationary")
    return {
        **describe_model(model),
        **{name: getattr(problem, name) for name in plain},
        "functions": functions_of(model, problem.guide, recording.observables),
        "guide": problem.guide.label if problem.guide else None,
        # Lines are replayed at the end, so a resumed run must steer exactly as it did before.
        "steering": problem.steering.packed() if problem.steering else None,
        **recorded_step(model, problem.schedule, problem.duration(0)),
        "observe": sorted(recording.observables),
        **{
            field.name: getattr(recording, field.name)
            for field in dataclasses.fields(recording)
            if field.name not in ("observables", "look_back")  # that is for stationary runs alone
        },
    }


def describe(problems: Sequence[Problem]) -> list[dict[str, Any]]:
    """Give, as JSON would return it, all that determines the records: one entry for each point."""

    def point(problem: Problem) -> tuple[Any, ...]:
        values = (getattr(problem, f.name) for f in dataclasses.fields(problem) if f.name != "run")
        return tuple(v if isinstance(v, int | float | str) else id(v) for v in values)

    points = []
    for _, group in itertools.groupby(problems, point):
        runs = list(group)
        numbers = [problem.run for problem in runs]
        points.append(_describe_point(runs[0]) | {"n_runs": len(runs), "runs": numbers})
    return json.loads(json.dumps(points))


def _difference(saved: Sequence[dict[str, Any]], wanted: Sequence[dict[str, Any]]) -> str | None:
    if len(saved) != len(wanted):
        return f"it has {len(saved)} points, and this call has {len(wanted)}"
    return next(filter(None, map(first_difference, saved, wanted)), None)


def _changed_since_first_release(
    saved: Sequence[dict[str, Any]], problems: Sequence[Problem]
) -> str | None:
    """Release 0.1 knew an observable only by its values on a few states."""
    first = 0
    for point in saved:
        problem, first = problems[first], first + point["n_runs"]
        for name, each in () if "functions" in point else problem.recording.observables.items():
            if point["observe"][name] != hash_of_values(each.measure, probe_states(problem.model)):
                return f"the values of observe={name} have changed"
    return None


def refusal(path: Path, difference: str) -> FileError:
    return FileError(
        f"checkpoint={str(path)!r} belongs to other parameters: {difference}. "
        "The file is untouched: repeat the original call, or choose another path."
    )


def warn(message: str) -> None:
    warnings.warn(message, SsepldWarning, stacklevel=2)


class Writer:
    """Writes a checkpoint again and again. A failure is announced once, and ends nothing."""

    def __init__(self, path: Path, warn: Callable[[str], None] = warn) -> None:
        self._path, self._warn, self._failing = path, warn, False

    def write(self, manifest: dict[str, Any], groups: Iterable[tuple[str, Record]]) -> bool:
        try:
            checkpoint_file.write(self._path, manifest, groups)
        except OSError as error:
            if not self._failing:
                self._warn(
                    f"checkpoint={str(self._path)!r} could not be written ({error}). The run goes "
                    "on, and any earlier checkpoint is intact. Free some space or mend the folder."
                )
            self._failing = True
        else:
            self._failing = False
        return not self._failing


class Checkpoint:
    """One batch's checkpoint. Every rank has one, and calls `resume` and `save_run` together."""

    def __init__(self, path: Path, every: float, warn: Callable[[str], None] = warn) -> None:
        self.path, self.every, self._writer = path, every, Writer(path, warn)
        #: The finished runs, by their index in the batch.
        self.records: dict[int, Record] = {}
        #: The index of the unfinished run that the file held when it was loaded.
        self.running: int | None = None
        self._manifest: dict[str, Any] = {}
        self._unsaved = False
        self._saved_at = time.monotonic()

    def load(self, problems: Sequence[Problem], poll: Callable[[], None]) -> None:
        """Read the finished runs, or refuse a file that is damaged or is another batch's."""
        self._manifest = {"seed": str(problems[0].seed), "points": describe(problems)}
        if self.path.exists():
            with Reader(self.path) as reader:
                saved = reader.manifest.get("points", [])
                difference = _difference(saved, self._manifest["points"])
                if difference := difference or _changed_since_first_release(saved, problems):
                    raise refusal(self.path, difference)
                self.running = reader.manifest.get("running")
                for group in reader.groups:
                    poll()
                    if group.startswith("record/"):
                        self.records[int(group.removeprefix("record/"))] = reader.read(group)
        checkpoint_file.remove_drafts(self.path)

    def resume(self, cloning: Cloning) -> None:
        """Bring the run with the index `running` to where it had got."""
        if cloning.team.rank:
            put_together(cloning, [], lambda group: {})
            return
        with Reader(self.path) as reader:
            put_together(cloning, list(reader.groups), reader.read)

    @property
    def due(self) -> bool:
        return time.monotonic() - self._saved_at >= self.every

    def keep(self, index: int, record: Record) -> None:
        """Note a finished run, for the next write."""
        self.records[index], self._unsaved = record, True

    def save_records(self) -> None:
        """Write the finished runs, if any is new.

        This cannot overwrite a run in progress: `save_run` leaves no record unsaved, and none
        arrives until that run has ended.
        """
        if self._unsaved:
            self._write(None, ())

    def save_run(self, index: int, cloning: Cloning) -> None:
        """Write the finished runs and one in progress, which is between two intervals."""
        pieces = take_apart(cloning)
        if cloning.team.rank == 0:
            self._write(index, pieces)
        for _ in pieces:  # the other ranks go on sending, also after a failed write
            pass

    def _write(self, running: int | None, pieces: Iterable[tuple[str, Record]]) -> None:
        records = ((f"record/{index}", record) for index, record in self.records.items())
        manifest = self._manifest | {"running": running}
        if self._writer.write(manifest, itertools.chain(records, pieces)):
            self._unsaved = False
        self._saved_at = time.monotonic()
