"""``ssepld tail``: the probability of a rare value, from the shell."""

from __future__ import annotations

import argparse
import math
from typing import Any

import ssepld
from ssepld.cli.common import (
    add_model_command,
    add_sampling_options,
    given,
    keeping_partial,
    launched,
    sampling,
    save,
)
from ssepld.cli.printing import points
from ssepld.cli.reading import duration, number


def register(commands: Any) -> None:
    summary = "Estimate the chance that A is beyond a value. Exits with 1 if it does not converge."
    parser = add_model_command(commands, "tail", summary)
    parser.add_argument("--t-obs", type=number, required=True, help="time over which A adds up")
    side = parser.add_mutually_exclusive_group(required=True)
    for flag, relation in (("--above", "≥"), ("--below", "≤")):
        text = f"ask for A {relation} this; one value or several"
        side.add_argument(flag, type=number, nargs="+", action="extend", help=text)
    add_sampling_options(parser)
    parser.add_argument("--rtol", type=number, help="two relative errors (default: 0.05)")
    parser.add_argument("--max-time", type=duration, help="seconds in all (default: 600)")
    parser.add_argument(
        "--checkpoint", metavar="FILE", help="keep the work here, and go on from it"
    )
    parser.set_defaults(action=_tail)


def _text(point: Any) -> str:
    """Write a probability from its logarithm, so that it cannot underflow."""
    from ssepld.results.text import with_error

    log_p, error = float(point.log10_probability), float(point.log10_probability_err)
    if math.isnan(log_p):
        return f"< 1e{math.ceil(float(point.log10_bound))}"
    if not error:
        return f"= {10**log_p:g}"
    power = math.floor(log_p) if log_p < -2 else 0
    text = with_error(value := 10 ** (log_p - power), value * error * math.log(10))
    return f"= ({text})e{power}" if power else f"= {text}"


def _tail(options: argparse.Namespace) -> int:
    names = "above", "below", "rtol", "max_time", "checkpoint"
    with launched(options) as (model, cluster), keeping_partial(options):
        keywords = sampling(options, cluster) | given(options, *names)
        result = ssepld.tail(model, options.t_obs, **keywords)
    side, relation = ("above", "≥") if options.above else ("below", "≤")
    print(f"{model.name} at t={options.t_obs:g}, seed {result.attrs['seed']}")
    for point in points(result, side):
        doubt = "" if point.converged else "  NOT converged"
        print(f"  P(A {relation} {float(point[side]):g}) {_text(point)}{doubt}", flush=True)
    save(result, options.output)
    return 0 if result.converged.all() else 1
