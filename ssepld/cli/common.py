"""What ``run``, ``estimate`` and ``exact`` share: their options, their ranks and their file."""

from __future__ import annotations

import argparse
import contextlib
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import ssepld
from ssepld.cli.model import add_model_options, chosen_model, find_neighbours
from ssepld.cli.reading import Once, number
from ssepld.errors import FileError, InputError, Interrupted, SsepldError


def add_model_command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    """Add a subcommand that takes a model and an output file."""
    parser: argparse.ArgumentParser = commands.add_parser(
        name, help=summary, description=summary, allow_abbrev=False
    )
    # argparse would otherwise take a bias such as -1e-3 for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    parser.register("action", None, Once)
    add_model_options(parser)
    parser.add_argument("--output", "-o", metavar="FILE", help="write the dataset as netCDF")
    return parser


def add_command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    """Add a subcommand that takes a bias as well."""
    parser = add_model_command(commands, name, summary)
    bias = parser.add_mutually_exclusive_group(required=True)
    bias.add_argument(
        "--lam",
        type=number,
        nargs="+",
        action="extend",
        help="scaled bias s·L² of the SSEP; one value or several",
    )
    bias.add_argument(
        "--s", type=number, nargs="+", action="extend", help="bias; one value or several"
    )
    return parser


def add_sampling_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, help="seed (default: a fresh one, which is printed)")
    parser.add_argument("--threads", type=int, help="threads (default: every core, or 1 per rank)")
    parser.add_argument(
        "--exchange",
        choices=["totals", "one_per_message", "many_per_message", "reduced"],
        default="totals",
        help="how ranks move clones under mpiexec (default: totals)",
    )
    parser.add_argument("--quiet", "-q", action="store_true", help="show no progress")


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Give those of these options that have a value. The rest keep the library's defaults."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def sampling(options: argparse.Namespace, cluster: Any) -> dict[str, Any]:
    """Give the arguments that ``run`` and ``estimate`` share."""
    return given(options, "seed", "threads") | {"cluster": cluster, "progress": not options.quiet}


@contextlib.contextmanager
def launched(options: argparse.Namespace) -> Iterator[tuple[Any, Any]]:
    """Give the model and any cluster, having checked that the result can be saved.

    Under ``mpiexec`` only rank 0 enters the block, with all the ranks as its cluster.
    """
    from ssepld.parallel.world import launched_cluster

    find_neighbours(options)
    with launched_cluster(vars(options).get("exchange", "totals")) as cluster:
        model = chosen_model(options)
        if options.output is not None:
            _check_output(options.output, vars(options).get("checkpoint"))
        yield model, cluster


def _check_output(path: str, checkpoint: str | None) -> None:
    from ssepld.results.files import writable_path

    output = writable_path("--output", path)
    written = (output, output.with_name(f"{output.name}.partial"))
    if checkpoint and writable_path("--checkpoint", checkpoint) in written:
        raise InputError(
            "--output would overwrite --checkpoint. Give them different names, such as "
            "run.nc and run.ckpt."
        )


def compute(
    function: Callable[..., Any], model: Any, options: argparse.Namespace, **keywords: Any
) -> Any:
    """Call a function at the options' biases. If it is stopped, save what it had finished."""
    name = "lam" if options.lam is not None else "s"
    values = getattr(options, name)
    with keeping_partial(options):
        return function(model, **{name: values if len(values) > 1 else values[0]}, **keywords)


@contextlib.contextmanager
def keeping_partial(options: argparse.Namespace) -> Iterator[None]:
    """Save what a call had finished, if it is stopped."""
    try:
        yield
    except (Interrupted, SsepldError) as stop:
        if options.output is not None and stop.partial is not None:
            save(stop.partial, f"{options.output}.partial")
        raise


def save(result: Any, path: str | None) -> None:
    """Save where the user asked or, if that has become impossible, somewhere that still works."""
    if path is None:
        return
    try:
        ssepld.save(result, path)
    except FileError as error:
        rescue = Path(tempfile.mkdtemp(prefix="ssepld-")) / "result.nc"
        ssepld.save(result, rescue)
        raise FileError(f"{error} A copy is in {rescue}.") from error
    print(f"Saved {path}", file=sys.stderr)
