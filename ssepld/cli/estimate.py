"""``ssepld estimate``: the long-time answer from the shell, beside the exact one."""

from __future__ import annotations

import argparse
import sys
import threading
from collections.abc import Sequence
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
from ssepld.cli.printing import exact_text, heading, points, shown, table
from ssepld.cli.reading import duration, number
from ssepld.errors import SolverError

#: The longest that a saved estimate waits to be printed, to share its lines with exact values.
_PATIENCE_SECONDS = 2.0


def register(commands: Any) -> None:
    summary = "Estimate the long-time answer to a tolerance. Exits with 1 if it does not converge."
    parser = add_command(commands, "estimate", summary)
    add_sampling_options(parser)
    parser.add_argument(
        "--rtol", type=number, help="two relative errors of the mean rate, or k (default: 0.01)"
    )
    parser.add_argument("--max-time", type=duration, help="seconds for each bias (default: 600)")
    parser.add_argument(
        "--checkpoint", metavar="FILE", help="keep the work here, and go on from it"
    )
    parser.add_argument("--no-exact", action="store_true", help="do not solve exactly as well")
    parser.set_defaults(action=_estimate)


def _estimate(options: argparse.Namespace) -> int:
    from ssepld.cloning.batch import terminable

    with launched(options) as (model, cluster), terminable():
        keywords = sampling(options, cluster) | given(options, "rtol", "max_time", "checkpoint")
        result = compute(ssepld.estimate, model, options, **keywords)
        report = _Report(points(result), model)
        try:
            save(result, options.output)
            if not options.no_exact:
                report.solve()
        finally:
            report.print_once()
    return 0 if result.converged.all() else 1


class _Report:
    """Prints estimates beside the exact values that come at once, and later those that do not."""

    def __init__(self, estimates: Sequence[Any], model: Any) -> None:
        self._estimates, self._model = estimates, model
        self._exact: dict[int, Any] = {}
        self._turn, self._printed = threading.Lock(), False

    def solve(self) -> None:
        """Solve on this thread, which Ctrl-C reaches, while another watches the clock."""
        impatience = threading.Timer(_PATIENCE_SECONDS, self.print_once, [True])
        try:
            impatience.start()
            for index, point in enumerate(self._estimates):
                if (exact := _exact_or_none(self._model, float(point.s))) is None:
                    continue
                with self._turn:
                    self._exact[index] = exact
                    if self._printed:
                        print(f"Beside the exact values at s={float(point.s):g}:")
                        print(self._values(index), flush=True)
        finally:
            impatience.cancel()

    def print_once(self, solving: bool = False) -> None:
        with self._turn:
            if self._printed:
                return
            for index, point in enumerate(self._estimates):
                print(heading(point, self._model))
                print(self._values(index))
                print(
                    f"{'Converged' if point.converged else 'NOT converged'} after "
                    f"{float(point.seconds):.1f} s, with {int(point.n_runs)} runs of "
                    f"{int(point.n_clones):,} clones.",
                    flush=True,
                )
            self._printed = True
            if solving:
                print("Trying an exact solve too. Ctrl-C or --no-exact skips it.", file=sys.stderr)

    def _values(self, index: int) -> str:
        from ssepld.results.text import with_error

        point, exact, texts = self._estimates[index], self._exact.get(index), {}
        for name in shown(self._model, "mean_rate"):
            text = with_error(float(point[name]), float(point[f"{name}_err"]))
            texts[name] = text if exact is None else f"{text:<25} exact {exact_text(exact, name)}"
        return table(texts)


def _exact_or_none(model: Any, s: float) -> Any:
    try:
        return ssepld.exact(model, s=s)
    except SolverError:  # most models are beyond the solvers, which is why one estimates
        return None
    except Exception as error:
        print(f"warning: the exact solve at s={s:g} failed with {error!r}.", file=sys.stderr)
        return None
