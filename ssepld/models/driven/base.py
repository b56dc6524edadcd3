"""What every driven model says of itself."""

from __future__ import annotations

import dataclasses
import json
from abc import abstractmethod
from functools import cached_property

from ssepld.models.base import Floats, Model, Rows
from ssepld.models.description import Description
from ssepld.models.driven.drive import FIT, Drive, Quality


class Driven(Model):
    """The process that makes typical what the bias ``s`` selects in ``original``."""

    original: Model
    drive: Drive

    @property
    def s(self) -> float:
        """The bias that it was made for."""
        return self.drive.s

    @property
    def method(self) -> str:
        """The solver that gave h, or ``"fit"``."""
        return self.drive.method

    @property
    def quality(self) -> Quality:
        """ψ and the mean rate of the original under that bias, and how near this process comes."""
        return self.drive.quality

    @property
    def is_exact(self) -> bool:
        """Whether a solver gave h, and no fault was found with it."""
        return self.method != FIT and not self.quality.faults

    @property
    def why_fitted(self) -> str:
        """What the solvers said, if they were asked and gave no h."""
        return self.drive.refusal

    @abstractmethod
    def growth(self, rows: Rows) -> Floats:
        """Give the original's local growth rate E under this steering. Ideally it is ψ."""

    @cached_property
    def description(self) -> Description:
        plain = self.original.description
        parts = json.loads(plain.definition or "{}")
        own = {"of": plain.built_in, "s": self.s, "method": self.method, "guide": self.drive.mark}
        return dataclasses.replace(
            plain,
            name=f"driven {plain.name}",
            parameters={**plain.parameters, "driven_s": self.s},
            built_in="",
            definition=json.dumps(parts | {"driven": [*parts.get("driven", []), own]}),
        )

    def __repr__(self) -> str:
        found, how = self.quality, f"by {self.method}"
        if self.method == FIT or found.faults:
            how = "by a fitted guide" if self.method == FIT else how
            how += (
                f": mean rate {found.own_mean_rate:.5g} ± {found.own_mean_rate_err:.2g} against "
                f"{found.mean_rate:.5g} ± {found.mean_rate_err:.2g} under the bias, "
                f"ψ − ⟨E⟩ = {found.gap:.2g} ± {found.gap_err:.2g} with ψ = {found.psi:.5g}"
            )
        else:
            how = f"exactly, {how}: mean rate {found.mean_rate:.6g}"
        of = repr(self.original).removeprefix("<").removesuffix(">")
        doubt = "".join(f". {fault}" for fault in found.faults)
        return f"<{of}, driven at s={self.s:g} {how}{'. NOT RELIABLE' * bool(doubt)}{doubt}>"
