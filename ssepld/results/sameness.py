"""Decide whether two points come from one model.

At equal parameters the two models must be identical, down to their functions' constants. At other
parameters those constants differ by design, so only the name, the kind of model and the roles of
its functions are compared.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from ssepld.models.description import Identity
from ssepld.models.functions.older import without_hashes
from ssepld.results import marks
from ssepld.results.description import Record, described, marks_in, own_records


def difference_in_kind(one: xr.Dataset, other: xr.Dataset) -> str:
    """Say how two datasets differ in a way that no parameter explains, or give ''."""
    first, second = described(one), described(other)
    names = [each.attrs["model"] for each in (one, other) if "model" in each.attrs]
    if len(set(names)) > 1:
        return f"their model ({names[0]!r} and {names[1]!r})"
    series = {marks.series_in(mark) for each in (one, other) for mark in marks_in(each)}
    series |= {record.series for each in (one, other) for record in own_records(each)}
    is_other = first.built_in != second.built_in or len(series) > 1
    return "their model or the names of its parameters" if is_other else ""


def _between_records(one: Record, other: Record) -> str:
    if one.definition != other.definition:
        return "their model's definition"
    if one.time_step != other.time_step:
        return "their model's time step"
    for role in one.functions:
        old, new = Identity(*one.functions[role]), Identity(*other.functions[role])
        if old[1:] == new[1:] or (old.source and old.source == new.source):
            continue
        if old.python == new.python or (old.source and new.source):
            return f"the code or the constants of their model's function for {role}"
        return (
            f"their version of Python ({old.python} and {new.python}), and their model's function "
            f"for {role} had no source file to compare"
        )
    return ""


def _setups(point: xr.Dataset) -> set[int]:
    ids = np.ravel(point.get("setup_id", np.nan))
    return {marks.others_in(each) for each in ids[np.isfinite(ids)]}


def difference_in_identity(one: xr.Dataset, other: xr.Dataset) -> str:
    """Say how two points of one kind and of equal parameters differ in their model, or give ''."""
    if (first := own_records(one)) and (second := own_records(other)):
        return _between_records(first[0], second[0])
    if marks_in(one) and marks_in(other):
        return "" if marks_in(one) == marks_in(other) else "their model's definition"
    # In 0.1 and 0.2 the definition held hashes of bytecode. Only the runs of 0.2 hashed the source.
    old, new = (str(each.attrs.get("model_definition", "")) for each in (one, other))
    if old == new or _setups(one) & _setups(other):
        return ""
    if without_hashes(old) == without_hashes(new):
        return (
            "their model's functions or constants, or else in their version of Python, which a "
            "result of an earlier release cannot tell apart"
        )
    return "their model's definition"
