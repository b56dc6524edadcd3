"""``ssepld scan``: the curve over a range of biases, and its peak, from the shell."""

from __future__ import annotations

import argparse
from typing import Any

import ssepld
from ssepld.cli.common import (
    add_command,
    add_sampling_options,
    compute,
    given,
    launched,
    sampling,
    save,
)
from ssepld.cli.printing import exact_text, shown, table
from ssepld.cli.reading import duration, number


def register(commands: Any) -> None:
    summary = "Scan between two biases for the variance's peak. Exits with 1 if none is found."
    parser = add_command(commands, "scan", summary)
    add_sampling_options(parser)
    add = parser.add_argument
    add("--method", help="exact, estimate or a solver, as for ssepld.scan (default: auto)")
    add("--rtol", type=number, help="relative error of the peak (default: 0.01)")
    add("--max-time", type=duration, help="seconds for each point (default: 300)")
    add("--checkpoint", metavar="FILE", help="keep the points here, and go on from them")
    parser.set_defaults(action=_scan)


def _scan(options: argparse.Namespace) -> int:
    with launched(options) as (model, cluster):
        keywords = given(options, "method", "rtol", "max_time", "checkpoint")
        result = compute(ssepld.scan, model, options, **sampling(options, cluster), **keywords)
        try:
            columns = [*shown(model, "mean_rate", "variance_rate"), "method", "converged"]
            print(result.to_dataframe()[columns].to_string())
            names = [name for name in result.data_vars if name.endswith("_peak")]
            known = {name: exact_text(result, name) for name in names if result[name].notnull()}
            print(table({"peak": result["peak"].item(), **known}))
        finally:
            save(result, options.output)
    return 0 if result["peak"] == "found" else 1
