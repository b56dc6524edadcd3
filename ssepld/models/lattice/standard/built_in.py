"""What the built-in lattice models share."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Callable

from ssepld.models.description import Description
from ssepld.models.lattice.description.counted import read_counter
from ssepld.models.lattice.description.model import LatticeModel


class BuiltIn(LatticeModel):
    """A model that its parameters define. Its code may change from release to release."""

    #: Its public name, and what plots call its one slow observable.
    _public_name: str
    _observable_label: str
    #: Each move is undone by itself or not at all, so two reservoirs are never taken for one.
    _seeks_reverses = False

    def _describe(self) -> Description:
        return dataclasses.replace(
            super()._describe(),
            built_in=self._public_name,
            definition=json.dumps({"counters": list(self._given)}) if self._given else "",
            functions={role: each.identity for role, each in self._counters_functions().items()},
        )

    def _with_current(self, current: Callable[..., float], is_own: bool) -> None:
        """Name the current, which is either its own *A* or one more counter."""
        if is_own:
            self._natural_name = "current"
        else:
            self._further = ("current",)
            self._counted = {"current": read_counter(current), **self._given}

    def _long_name(self, observable: str) -> str:
        return self._observable_label
