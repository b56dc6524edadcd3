"""Describe a call, and say how it differs from the one that a checkpoint was written by."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ssepld.models.base import Guide, Model, Observable
from ssepld.models.description import Identity
from ssepld.models.functions.older import without_hash, without_hashes

_DEFINITION = "model definition"


def functions_of(
    model: Model, guide: Guide | None, observables: Mapping[str, Observable] | None = None
) -> dict[str, Identity]:
    """Give the identities of all the user's functions."""
    wrapped = {f"observe={name}": each.measure for name, each in (observables or {}).items()}
    wrapped |= {"the guide": guide.log_h} if guide else {}
    own = {role: each.identity for role, each in wrapped.items() if hasattr(each, "identity")}
    return dict(model.description.functions) | own


def describe_model(model: Model) -> dict[str, Any]:
    return {
        "model": model.name,
        "model parameters": {name: str(value) for name, value in model.parameters.items()},
        _DEFINITION: model.description.definition,
    }


def _changed_function(old: Mapping[str, Any], new: Mapping[str, Any]) -> str | None:
    for role in new:
        if role not in old:
            return f"it has no function for {role}"
        was, now = Identity(*old[role]), Identity(*new[role])
        if was[1:] == now[1:] or (was.source and was.source == now.source):
            continue
        if was.python == now.python or (was.source and now.source):
            return f"the code or the constants of {role} have changed"
        return (
            f"it was written with Python {was.python}, this is Python {now.python}, and {role} has "
            f"no source file to compare. Resume with Python {was.python}"
        )
    return next((f"it has a function for {role}" for role in old if role not in new), None)


def first_difference(old: Mapping[str, Any], new: Mapping[str, Any]) -> str | None:
    """Compare the entries of ``new``. Release 0.1 stored no identities, and only hashes."""
    for name, value in new.items():
        if name == "functions":
            if name in old and (change := _changed_function(old[name], value)):
                return change
        elif name == _DEFINITION and without_hashes(old.get(name, "")) == without_hashes(value):
            if "functions" not in old and old.get(name) != value:
                return (
                    "the model's functions or their constants have changed, or else the minor "
                    "version of Python has, which a checkpoint of ssepld 0.1 does not survive"
                )
        elif (
            name == "guide"
            and "functions" in old
            and without_hash(old[name]) == without_hash(value)
        ) or (name == "observe" and sorted(old.get(name, ())) == value):
            continue
        elif old.get(name) != value:
            return f"it has {name}={old.get(name)!r:.80}, and this call has {value!r:.80}"
    return None
