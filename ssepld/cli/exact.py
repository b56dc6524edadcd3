"""``ssepld exact``: the exact answer from the shell."""

from __future__ import annotations

import argparse
from typing import Any

import ssepld
from ssepld.cli.common import add_command, compute, given, launched, save
from ssepld.cli.printing import exact_text, heading, points, shown, table
from ssepld.cli.reading import duration, number


def register(commands: Any) -> None:
    parser = add_command(commands, "exact", "Solve a model exactly, with no sampling.")
    add = parser.add_argument
    add(
        "--t-obs",
        type=duration,
        nargs="+",
        action="extend",
        help="length of the trajectories; one value or several (default: infinite)",
    )
    add("--method", help="the solver, as for ssepld.exact (default: auto)")
    add("--rtol", type=number, help="relative tolerance, for a solver that approximates")
    parser.set_defaults(action=_exact)


def _exact(options: argparse.Namespace) -> int:
    from ssepld.cloning.batch import terminable

    with launched(options) as (model, _), terminable():
        keywords = given(options, "t_obs", "method", "rtol")
        if len(keywords.get("t_obs", ())) == 1:
            keywords["t_obs"] = options.t_obs[0]
        result = compute(ssepld.exact, model, options, **keywords)
        try:
            for point in points(result, "t_obs"):
                _report(point, model)
        finally:
            save(result, options.output)
    return 0


def _report(point: Any, model: Any) -> None:
    time = f", t_obs={float(point.t_obs):g}" if "t_obs" in point.coords else ""
    print(f"{heading(point, model)}{time}, by method {point.attrs['method']}")
    names = [name for name in shown(model, "mean_rate", "variance_rate") if name in point]
    print(table({name: exact_text(point, name) for name in names}))
