"""What ``ssepld run`` and ``ssepld estimate`` share: their options and their output."""

from __future__ import annotations

import argparse
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ssepld
from ssepld.cli.reading import Once, count, number
from ssepld.errors import FileError, InputError, Interrupted, SsepldError


def add_command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    """Add a subcommand that takes a model, a bias, a seed and an output file."""
    parser: argparse.ArgumentParser = commands.add_parser(
        name, help=summary, description=summary, allow_abbrev=False
    )
    # argparse would otherwise take a bias such as -1e-3 for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    parser.register("action", None, Once)
    parser.add_argument("--L", type=count, required=True, help="number of sites")
    parser.add_argument("--N", type=count, help="number of particles (default: L // 2)")
    bias = parser.add_mutually_exclusive_group(required=True)
    bias.add_argument(
        "--lam",
        type=number,
        nargs="+",
        action="extend",
        help="scaled bias s·L²; one value or several",
    )
    bias.add_argument(
        "--s", type=number, nargs="+", action="extend", help="bias; one value or several"
    )
    parser.add_argument("--seed", type=int, help="seed (default: a fresh one, which is printed)")
    parser.add_argument("--threads", type=int, help="threads (default: every core, or 1 per rank)")
    parser.add_argument(
        "--exchange",
        choices=["totals", "one_per_message", "many_per_message", "reduced"],
        default="totals",
        help="how ranks move clones under mpiexec (default: totals)",
    )
    parser.add_argument("--output", "-o", metavar="FILE", help="write the dataset as netCDF")
    parser.add_argument("--quiet", "-q", action="store_true", help="show no progress")
    return parser


def compute(
    function: Callable[..., Any],
    options: argparse.Namespace,
    report: Callable[[Any, Any], None],
    **keywords: Any,
) -> Any:
    """Call ``run`` or ``estimate``, ``report`` each point with its model, and save the dataset.

    Under ``mpiexec`` only rank 0 does so, with the other ranks as its cluster.
    """
    from ssepld.parallel.world import launched_cluster

    with launched_cluster(options.exchange) as cluster:
        return _compute(function, options, report, keywords | {"cluster": cluster})


def _compute(
    function: Callable[..., Any],
    options: argparse.Namespace,
    report: Callable[[Any, Any], None],
    keywords: dict[str, Any],
) -> Any:
    from ssepld.results.files import writable_path

    model = ssepld.SSEP(options.L, options.N)
    name = "lam" if options.lam is not None else "s"
    values = getattr(options, name)
    if options.output is not None:
        output = writable_path("--output", options.output)
        if options.checkpoint and writable_path("--checkpoint", options.checkpoint) in (
            output,
            output.with_name(f"{output.name}.partial"),
        ):
            raise InputError(
                "--output would overwrite --checkpoint. Give them different names, such as "
                "run.nc and run.ckpt."
            )
    keywords |= {name: values if len(values) > 1 else values[0], "seed": options.seed}
    keywords |= {"threads": options.threads, "progress": not options.quiet}
    try:
        result = function(model, **{k: v for k, v in keywords.items() if v is not None})
    except (Interrupted, SsepldError) as stop:
        if options.output is not None and stop.partial is not None:
            _save(stop.partial, f"{options.output}.partial")
        raise
    try:
        for index in range(len(values)):
            report(result.isel({name: index}) if name in result.dims else result, model)
    finally:
        if options.output is not None:
            _save(result, options.output)
    return result


def heading(point: Any) -> str:
    """Name the model, the bias and the seed of one point."""
    return (
        f"SSEP with L={int(point.L)}, N={int(point.N)} at λ={float(point.lam):g} "
        f"(s={float(point.s):.4g}), seed {point.attrs['seed']}"
    )


def _save(result: Any, path: str) -> None:
    """Save where the user asked or, if that has become impossible, somewhere that still works."""
    try:
        ssepld.save(result, path)
    except FileError as error:
        rescue = Path(tempfile.mkdtemp(prefix="ssepld-")) / "result.nc"
        ssepld.save(result, rescue)
        raise FileError(f"{error} A copy is in {rescue}.") from error
    print(f"Saved {path}", file=sys.stderr)
