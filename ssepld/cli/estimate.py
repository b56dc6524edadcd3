"""``ssepld estimate``: the long-time answer from the shell, beside the exact one."""

from __future__ import annotations

import argparse
from typing import Any

import ssepld
from ssepld.cli.common import add_command, compute, heading
from ssepld.cli.reading import duration, number
from ssepld.errors import SolverError


def register(commands: Any) -> None:
    summary = "Estimate the long-time answer to a tolerance. Exits with 1 if it does not converge."
    parser = add_command(commands, "estimate", summary)
    parser.add_argument("--rtol", type=number, help="two relative errors of k (default: 0.01)")
    parser.add_argument("--max-time", type=duration, help="seconds for each bias (default: 600)")
    parser.add_argument(
        "--checkpoint", metavar="FILE", help="keep the work here, and go on from it"
    )
    parser.set_defaults(action=_estimate)


def _estimate(options: argparse.Namespace) -> int:
    passed_on = {name: getattr(options, name) for name in ("rtol", "max_time", "checkpoint")}
    result = compute(ssepld.estimate, options, _report, **passed_on)
    return 0 if result.converged.all() else 1


def _report(point: Any, model: Any) -> None:
    from ssepld.results.text import with_error

    try:
        exact = ssepld.exact(model, s=float(point.s))
    except SolverError:
        exact = None
    print(heading(point))
    for name in ("psi", "phi", "k"):
        text = with_error(float(point[name]), float(point[f"{name}_err"]))
        beside = "" if exact is None else f"exact {float(exact[name]):.7g}"
        print(f"  {name:<3} = {text:<26}{beside}".rstrip())
    verdict = "Converged" if point.converged else "NOT converged"
    print(
        f"{verdict} after {float(point.seconds):.1f} s, "
        f"with {int(point.n_runs)} runs of {int(point.n_clones):,} clones."
    )
