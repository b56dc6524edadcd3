"""Keep the findings of ``estimate`` in a file: for each bias, the guides and the finished runs.

The file is a checkpoint of the usual format, whose manifest has the entry ``estimate``. A later
call takes up each search where it stopped, whatever its ``rtol`` and ``max_time``.
"""

from __future__ import annotations

import dataclasses
import json
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ssepld.cloning import checkpoint_file
from ssepld.cloning.checkpoint import Writer, refusal
from ssepld.cloning.checkpoint_file import Reader
from ssepld.cloning.look_back import OBSERVED
from ssepld.cloning.matching import first_difference
from ssepld.cloning.problem import Record
from ssepld.estimation.findings import Findings
from ssepld.estimation.fits import Fits
from ssepld.estimation.relaxation import Timing
from ssepld.estimation.stage import Stage
from ssepld.guides.fitted import Fitted
from ssepld.models.steerable import FittedSteering

_EVERY_SECONDS = 30.0
_ANSWERS = (
    "dt",
    "busiest",
    "unevenness",
    "noise",
    "gain",
    "psi",
    "psi_error",
    "rate",
    "rate_error",
)
#: The entry that holds the places of the two guides in use.
_GUIDES = "arms"
_SIZES = ("n_clones", "n_small", "lag", "dt", "first_run", "planned")


def _pack_guide(fitted: Fitted) -> Record:
    values = {"origin": fitted.origin, "states": fitted.states} | fitted.steering.packed()
    values |= {name: getattr(fitted, name) for name in _ANSWERS}
    return {name: np.asarray(value) for name, value in values.items()}


def _unpack_guide(fits: Fits, kept: Record) -> Fitted:
    origin, steering = str(kept["origin"]), FittedSteering.unpacked(fits.model, kept)
    return Fitted(
        origin,
        steering,
        kept["states"],
        *(float(kept[name]) for name in _ANSWERS),
        settings=fits.settings.fit,
    )


def _is_looked_back(name: str) -> bool:
    return name in ("gains", "products") or name.startswith(OBSERVED)


def _pack(findings: Findings) -> Iterator[tuple[str, Record]]:
    """Give what is worth keeping. Trials of the relaxation time that were cut short are not."""
    fitted, timing = findings.fits.fitted, findings.timing
    for number, each in enumerate(fitted):
        yield f"guide/{number}", _pack_guide(each)
    if timing is None or not timing.complete:
        return
    places = {id(each): number for number, each in enumerate(fitted)}
    guides = [places.get(id(each), -1) for each in (findings.leader, findings.second)]
    lead = {_GUIDES: guides, "timing": timing[:2], "rtol": findings.goal.rtol}
    lead |= {"atol": findings.goal.atol, "refitted": findings.refitted}
    lead["rough"] = findings.goal.is_rough
    yield "lead", {name: np.array(value) for name, value in lead.items()}
    named = [("stage", stage) for stage in findings.stages]
    named += [("aside", stage) for stage in findings.set_aside]
    for number, (kind, stage) in enumerate(named):
        runs = stage.records
        arrays = {name: np.array(getattr(stage, name)) for name in _SIZES}
        if stage.refinement:
            arrays["refinement"] = np.array(stage.refinement)
        arrays["index"] = np.array(list(runs), np.int64)
        for name in ("log_growth", "lagged_rate"):
            arrays[name] = np.array([run[name] for run in runs.values()])
        # Runs from release 0.2 come first, and lack the rest.
        for name in {name for run in runs.values() for name in run if _is_looked_back(name)}:
            arrays[name] = np.array([run[name] for run in runs.values() if name in run])
        yield f"{kind}/{number}", arrays


def _unpack(findings: Findings, groups: dict[str, Record]) -> None:
    fits = findings.fits
    guides = [kept for name, kept in groups.items() if name.startswith("guide/")]
    fits.fitted = [_unpack_guide(fits, kept) for kept in guides]
    if "lead" not in groups:
        return
    leader, second = (fits.fitted[i] if i >= 0 else None for i in groups["lead"][_GUIDES])
    if leader:
        findings.lead_with(leader, second)
    findings.timing = Timing(*groups["lead"]["timing"].tolist())
    findings.refitted = bool(groups["lead"].get("refitted", False))
    lists = {"stage": findings.stages, "aside": findings.set_aside}
    for group, kept in groups.items():
        if (stages := lists.get(group.partition("/")[0])) is None:
            continue
        stage = Stage(*(kept[name].item() for name in _SIZES))
        stages.append(stage := stage.in_steps_of(fits.model, int(kept.get("refinement", 1))))
        for index, growth, rates in zip(
            kept["index"].tolist(), kept["log_growth"], kept["lagged_rate"], strict=True
        ):
            stage.records[index] = {"log_growth": growth, "lagged_rate": rates}
        for name in filter(_is_looked_back, kept):
            for run, values in zip(
                reversed(stage.records.values()), kept[name][::-1], strict=False
            ):
                run[name] = values
    goal, lead = findings.goal, groups["lead"]  # 0.2 did not store its tolerance
    if lead.get("rough", False):  # it only showed the way to a mean rate
        tolerance = {name: lead[name].item() for name in ("rtol", "atol")}
        findings.goal = dataclasses.replace(goal, is_rough=True, **tolerance)
    elif findings.stages and (goal.rtol > lead.get("rtol", 0) or goal.atol > lead.get("atol", 0)):
        findings.loosen()


class SearchCheckpoint:
    """The file of one call. Making it loads what the file holds."""

    def __init__(
        self,
        path: Path,
        call: Mapping[str, Any],
        all_findings: Callable[[], list[Findings]],
        findings_at: Callable[[float], Findings],
    ) -> None:
        """``findings_at`` adds a bias, for a call that chooses its own as it goes."""
        self._path, self._all, self._writer = path, all_findings, Writer(path)
        self._manifest: dict[str, Any] = {"seed": str(call["seed"]), "estimate": call}
        if path.exists():
            self._load(json.loads(json.dumps(call)), findings_at)
        checkpoint_file.remove_drafts(path)
        self._saved_at = time.monotonic()

    def _load(self, call: dict[str, Any], findings_at: Callable[[float], Findings]) -> None:
        with Reader(self._path) as reader:
            if "estimate" not in reader.manifest:
                raise refusal(self._path, "it was written by run or sweep")
            if difference := first_difference(reader.manifest["estimate"], call):
                raise refusal(self._path, difference)
            for s in reader.manifest["tried"] if call["s"] is None else ():
                findings_at(s)
            for number, findings in enumerate(self._all()):
                own = [name for name in reader.groups if name.startswith(f"{number}/")]
                _unpack(findings, {name.partition("/")[2]: reader.read(name) for name in own})

    def save_if_due(self) -> None:
        if time.monotonic() - self._saved_at >= _EVERY_SECONDS:
            self.save()

    def save(self) -> None:
        groups = (
            (f"{number}/{name}", arrays)
            for number, findings in enumerate(self._all())
            for name, arrays in _pack(findings)
        )
        self._writer.write(
            self._manifest | {"tried": [each.fits.s for each in self._all()]}, groups
        )
        self._saved_at = time.monotonic()
