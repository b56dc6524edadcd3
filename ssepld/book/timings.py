"""Turn the stored figures of the parallel benchmarks into datasets that can be plotted."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
import xarray as xr

#: The exchange schemes of ``ssepld.Cluster``, under the names that the page gives them.
SCHEMES = {
    "one_per_message": "one per message",
    "many_per_message": "many per message",
    "reduced": "reduced",
    "totals": "totals",
}


def by_scheme(rows: Iterable[Mapping[str, Any]], *more: str) -> xr.Dataset:
    """Index a benchmark's rows by selection and scheme, and by any further columns."""
    frame = pd.DataFrame(rows).replace({"exchange": SCHEMES})
    dataset = xr.Dataset.from_dataframe(frame.set_index(["selection", "exchange", *more]))
    return dataset.reindex(exchange=list(SCHEMES.values()))


def pair_counts(snapshot: Mapping[str, Any], selection: str, scheme: str) -> xr.Dataset:
    """Give the clones that each rank passed to each rank in one interval."""
    label = {"long_name": f"[{selection}], {SCHEMES[scheme]}"}
    return xr.Dataset({"clones_sent": (("rank", "to_rank"), snapshot[selection][scheme], label)})


def corrected(projection: Mapping[str, Any], name: str) -> xr.Dataset:
    """Give a table of projections, scaled so that each scheme agrees with its time on two ranks."""
    check, found = by_scheme(projection["check_on_two_ranks"]), by_scheme(projection[name], "ranks")
    slower = (check["projected"] / check["measured"]).sel(selection=found["selection"])
    return found.assign(
        efficiency=found["efficiency"] / slower,
        seconds_per_interval=found["seconds_per_interval"] * slower,
    )
