"""``ssepld run``: the cloning algorithm from the shell."""

from __future__ import annotations

import argparse
import math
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
from ssepld.cli.printing import heading, points, shown, table
from ssepld.cli.reading import count, duration, number

_PASSED_ON = (
    *("n_clones", "t_obs", "dt", "n_runs", "selection", "dynamics", "guide"),
    *("observe", "frame_dt", "checkpoint", "checkpoint_every"),
)


def register(commands: Any) -> None:
    parser = add_command(commands, "run", "Run the cloning algorithm, and print mean ± error.")
    add_sampling_options(parser)
    add = parser.add_argument
    add("--n-clones", type=count, help="size of the population (default: 10000)")
    add("--t-obs", type=duration, help="length of the trajectories (default: 10000 for the SSEP)")
    add("--dt", type=number, help="time between selections (default: to suit the bias)")
    add("--n-runs", type=count, default=4, help="independent runs (default: 4)")
    add("--selection", choices=["eq", "iid"], help="selection method (default: eq)")
    add("--dynamics", help="vector, table, bkl or steered (default: the fastest plain one)")
    add("--guide", choices=["auto"], help="guide the selection (default: no guide)")
    add(
        "--observe",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="observables to record, such as hops rho1",
    )
    add("--frame-dt", type=number, help="record an ancestral trajectory at this resolution")
    add("--checkpoint", metavar="FILE", help="keep the work here, and resume from it")
    add("--checkpoint-every", type=duration, metavar="SECONDS", help="(default: 30)")
    parser.set_defaults(action=_run)


def _run(options: argparse.Namespace) -> int:
    with launched(options) as (model, cluster):
        keywords = sampling(options, cluster) | given(options, *_PASSED_ON)
        result = compute(ssepld.run, model, options, **keywords)
        try:
            for point in points(result):
                _report(point, model)
        finally:
            save(result, options.output)
    return 0


def _report(point: Any, model: Any) -> None:
    from ssepld.results.text import with_error

    n = point.sizes["run"]
    print(heading(point, model))
    print(
        f"{n} × {int(point.n_clones):,} clones, t_obs={float(point.t_obs):g}, "
        f"dt={float(point['dt']):g}"
    )
    texts = {}
    for name in shown(model, "mean_rate"):
        runs = point[name].values
        error = runs.std(ddof=1) / math.sqrt(n) if n > 1 else math.nan
        texts[name] = with_error(runs.mean(), error)
    print(table(texts))
    if n == 1:
        print("One run has no error bar: raise --n-runs.")
    print("Errors leave out the bias of finite n_clones and t_obs; `ssepld estimate` removes it.")
