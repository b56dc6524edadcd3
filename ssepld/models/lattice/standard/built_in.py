"""What the built-in lattice models share."""

from __future__ import annotations

import dataclasses

from ssepld.models.description import Description
from ssepld.models.lattice.description.model import LatticeModel


class BuiltIn(LatticeModel):
    """A model that its parameters define. Its code may change from release to release."""

    #: Its public name, and what plots call its one slow observable.
    _public_name: str
    _observable_label: str

    def _describe(self) -> Description:
        own = super()._describe()
        return dataclasses.replace(own, built_in=self._public_name, definition="", functions={})

    def _long_name(self, observable: str) -> str:
        return self._observable_label
