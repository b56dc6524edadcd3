"""Keep the finished points of `scan` in a file.

It is a checkpoint of the usual format, whose manifest has the entry ``scan``. The next bias follows
from the points alone, so a later call goes on just where this one stopped.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ssepld.cloning.checkpoint import Writer, refusal
from ssepld.cloning.checkpoint_file import Reader
from ssepld.cloning.matching import describe_model, first_difference, functions_of
from ssepld.scanning.curve import Point
from ssepld.scanning.sources import Settings
from ssepld.scanning.span import Span


class ScanCheckpoint:
    """The file of one call. Making it loads what the file holds into the spans."""

    def __init__(self, path: Path, spans: Sequence[Span], settings: Settings) -> None:
        self._path, self._spans, self._writer = path, spans, Writer(path)
        shared = {"method": settings.method, "rtol": settings.rtol, "seed": settings.seed}
        calls = [
            describe_model(span.model)
            | {"functions": functions_of(span.model, None), span.name: span.given, **shared}
            for span in spans
        ]
        self._manifest: dict[str, Any] = {"seed": str(settings.seed), "scan": calls}
        self._manifest["max_time"] = settings.max_time
        if path.exists():
            self._load(json.loads(json.dumps(calls)), settings.max_time)

    def _load(self, calls: list[dict[str, Any]], max_time: float) -> None:
        with Reader(self._path) as reader:
            if (saved := reader.manifest.get("scan")) is None:
                raise refusal(self._path, "it was not written by scan")
            if len(saved) != len(calls):
                raise refusal(self._path, f"it has {len(saved)} sizes, not {len(calls)}")
            if difference := next(filter(None, map(first_difference, saved, calls)), None):
                raise refusal(self._path, difference)
            tries_again = max_time > reader.manifest["max_time"]
            for name in reader.groups:
                columns = reader.read(name)
                points = map(Point, *(columns[field].tolist() for field in Point._fields))
                kept = (p for p in points if p.is_sound or p.is_infinite or not tries_again)
                self._spans[int(name)].points.extend(kept)

    def save(self) -> None:
        groups = (
            (
                str(number),
                dict(
                    zip(Point._fields, map(np.array, zip(*span.points, strict=True)), strict=True)
                ),
            )
            for number, span in enumerate(self._spans)
            if span.points
        )
        self._writer.write(self._manifest, groups)
