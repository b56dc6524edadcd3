"""A dataset as a tidy table: a row for each point and run, and a column for each quantity."""

from __future__ import annotations

import csv
import itertools
from typing import Any

import xarray as xr

from ssepld.errors import InputError
from ssepld.names import COUNTER_DIMS

#: A spreadsheet takes text that starts with one of these for a formula.
_FORMULA = (*"=+-@", *"\uff1d\uff0b\uff0d\uff20")  # the last four are their wide forms
#: Marks serve joins, and would only clutter a table.
_MARKS = ("run_id", "setup_id", "model_id")


def _as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would evaluate."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    if isinstance(cell, str) and (cell.lstrip().startswith(_FORMULA) or cell[:1] in ("\t", "\r")):
        return f"'{cell}"
    return cell


def _with_a_column_per_counter(dataset: xr.Dataset) -> xr.Dataset:
    """Add ``counter_rate[current]`` and so on, and each covariance once."""
    columns = {}
    for name, values in dataset.data_vars.items():
        dims = [dim for dim in COUNTER_DIMS if dim in values.dims and dim in values.coords]
        seen = set()
        for labels in itertools.product(*(values[dim].values.tolist() for dim in dims)):
            if dims and labels[::-1] not in seen:
                cell = values.sel(dict(zip(dims, labels, strict=True)))
                columns[f"{name}[{', '.join(map(str, labels))}]"] = cell.variable
                seen.add(labels)
    return dataset.assign(columns)


def as_csv(dataset: xr.Dataset) -> bytes:
    """Tabulate ψ and all else that has no further axis. Without ψ, follow the largest variable."""
    dataset = dataset.drop_vars(_MARKS, errors="ignore")
    if not dataset.data_vars:
        raise InputError("dataset has no variable to put in a table. Select at least one.")
    dataset = _with_a_column_per_counter(dataset) if "psi" in dataset else dataset
    main = dataset.get("psi", max(dataset.data_vars.values(), key=lambda each: each.size))
    kept = dataset.drop_dims([dim for dim in dataset.dims if dim not in main.dims])
    if main.dims:
        table = kept.to_dataframe(main.dims).reset_index()
    else:
        table = kept.expand_dims("_row").to_dataframe().reset_index(drop=True)
    table = table[[*dict.fromkeys([*main.dims, *kept.coords, *kept.data_vars])]]
    if "model" in dataset.attrs and "model" not in table:
        table.insert(0, "model", dataset.attrs["model"])
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(_as_text)
    table = table.rename(columns=_as_text)
    return str(table.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC)).encode()
