"""``tail``: the probability of a rare value at a finite time, with an error bar."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ssepld import checks
from ssepld.cloning.checkpoint import stored_seed
from ssepld.cloning.problem import MAX_INTERVALS
from ssepld.entry.execute import Executor
from ssepld.errors import ConvergenceWarning, InputError, Interrupted, SsepldError, SsepldWarning
from ssepld.models.base import Model
from ssepld.models.capped import warn_of_pressure
from ssepld.models.discretised import Discretised
from ssepld.models.event import read_event
from ssepld.models.steerable import Steerable
from ssepld.progress import Progress
from ssepld.results.files import writable_path
from ssepld.results.tails import tail_dataset
from ssepld.tails.checkpoint import TailCheckpoint
from ssepld.tails.measurement import Answer, Fault
from ssepld.tails.search import TailSearch

if TYPE_CHECKING:
    from ssepld.parallel import Cluster

#: Values that one warning names.
_NAMED = 4


@checks.known_keywords
def tail(
    model: Model,
    t_obs: float,
    above: ArrayLike | None = None,
    *,
    below: ArrayLike | None = None,
    rtol: float = 0.05,
    max_time: float = 600,
    seed: int | str | None = None,
    threads: int | None = None,
    cluster: Cluster | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Callable[[float], None] = True,
) -> xr.Dataset:
    """Estimate the probability that A ≥ ``above``, or that A ≤ ``below``, at the time ``t_obs``.

    It finds a bias that makes each value typical, guides and steers the clones there, and takes the
    bias off again. Every run is unbiased, so errors come from independent runs. For a diffusion
    they include that of the step. No exact result is consulted.

    ``converged`` is true only if many clones ended near the value, no few runs carry the mean, and
    no other bias or guide found more. Otherwise a warning says what was seen, and the estimate may
    be too low by more than its error.

    Parameters
    ----------
    model
        The process, which starts as it does in :func:`run`. It may have absorbing states.
    t_obs
        The time over which A adds up.
    above, below
        A value of A itself, not of A per unit time. Give exactly one. The value is included. A
        sequence becomes a dimension, and its values share runs.
    rtol
        Stop when two standard errors of each probability are within this fraction of it.
    max_time
        Seconds allowed for all the values, apart from compilation. When they run out, the result so
        far is returned with ``converged`` false and a :class:`~ssepld.errors.ConvergenceWarning`.
    checkpoint
        A file to keep the guides and the finished runs in. A later call for the same values goes on
        from there, with any ``rtol`` and ``max_time``.
    seed, threads, cluster, progress
        As for :func:`run`. The seed fixes the result, unless ``max_time`` limits the search.

    Returns
    -------
    xarray.Dataset
        ``probability`` and ``log10_probability``, which goes on below 10⁻³⁰⁸; one standard error of
        each, as ``probability_err`` and so on; ``converged``; the ``bias`` and the sizes that were
        chosen; and the share of ``n_direct`` unbiased trajectories that got as far, in ``direct``.
        A value that no clone came near has the probability NaN, and a ``log10_bound``.

    Examples
    --------
    A clock that ticks once in unit time, on average, ticks 40 times by t = 5 with the chance
    8.55 × 10⁻²³:

    >>> import ssepld
    >>> clock = ssepld.MarkovChain([[0, 1], [1, 0]])
    >>> rare = ssepld.tail(clock, 5, above=40, seed=1)
    >>> bool(abs(rare.probability - 8.55e-23) < 4 * rare.probability_err)
    True
    """
    event = read_event(model, t_obs, above, below)
    rtol, max_time = checks.positive("rtol", rtol), checks.positive("max_time", max_time)
    if rtol >= 1:
        raise InputError(f"rtol={rtol:g} is not a fraction below 1. For 5%, give rtol=0.05.")
    executor = Executor(threads, cluster)
    path = None if checkpoint is None else writable_path("checkpoint", checkpoint)
    root = executor.choose_seed(stored_seed(path) if path and seed is None else seed)
    if event.t_obs > MAX_INTERVALS * (dt := model.default_dt(0.0)):
        raise InputError(
            f"t_obs={event.t_obs:g} is more than {MAX_INTERVALS:,} intervals of {dt:g}. At such "
            "times the rate function gives the tail: use ssepld.estimate."
        )

    with executor.working(path), Progress(progress, "Sampling the tail") as bar:
        kept: TailCheckpoint | None = None

        def report(fraction: float) -> None:
            if kept:
                kept.save_if_due()
            bar(fraction)

        search = TailSearch(event, rtol, max_time, root, executor, report)
        kept = TailCheckpoint(path, search) if path else None
        try:
            search.run()
        except KeyboardInterrupt:
            if not search.measurements:
                raise
            raise Interrupted(_assemble(search, search.answers())) from None
        except SsepldError as error:
            if search.measurements:
                error.keep(_assemble(search, search.answers()))
            raise
        finally:
            if kept:
                kept.save()
    result = _assemble(search, answers := search.answers())
    _warn(search, answers)
    return result


def _is_unchecked(search: TailSearch) -> bool:
    """Say whether an answer rests on a bias, with no fit to look for other ways to get there."""
    biased = any(measurement.s for measurement in search.measurements)
    return biased and not isinstance(search.event.model, Steerable)


def _assemble(search: TailSearch, answers: list[Answer]) -> xr.Dataset:
    log_p, error, faults, s, n_clones, n_runs, step = map(np.array, zip(*answers, strict=True))
    log_p = np.minimum(np.where(np.isinf(log_p) & (error > 0), np.nan, log_p), 0.0)
    bounds = [search.log_bound(i) if np.isnan(x) else np.nan for i, x in enumerate(log_p)]
    direct = search.direct
    more = {
        "probability_err": np.exp(log_p) * error,
        "log10_probability_err": np.where(np.isnan(log_p), np.nan, error / math.log(10)),
        "log10_bound": np.array(bounds) / math.log(10),
        "converged": np.array([fault is None for fault in faults]),
        "bias": s,
        "n_clones": n_clones,
        "n_runs": n_runs,
        **({"step": step} if isinstance(search.event.model, Discretised) else {}),
        "direct": direct.share if direct else np.full(len(log_p), np.nan),
        "n_direct": direct.size if direct else 0,
        "seconds": search.seconds,
    }
    guides = sorted({measurement.guide for measurement in search.measurements} - {"none"})
    attrs = {"seed": str(search.runs.seed), "rtol": search.rtol, "max_time": search.max_time}
    attrs["guide"] = ", ".join(guides) or "none"
    if _is_unchecked(search):
        attrs["unchecked"] = "other phases"
    return tail_dataset("tail", search.event, log_p, more, **attrs)


def _warn(search: TailSearch, answers: list[Answer]) -> None:
    event = search.event
    warn_of_pressure(measurement.pressure for measurement in search.measurements)
    if _is_unchecked(search):
        checks.warn(
            f"{event.model.name} has no automatic guide, so nothing has looked for a way to these "
            "values that begins with a step too rare for any clone to take. If there may be one, "
            "the estimate is only a lower bound.",
            SsepldWarning,
        )
    for fault in Fault:
        own = [index for index, answer in enumerate(answers) if answer.fault is fault]
        if not own:
            continue
        named = ", ".join(f"{event.values[index]:g}" for index in own[:_NAMED])
        named += f" and {len(own) - _NAMED} more" * (len(own) > _NAMED)
        when = f" in {search.max_time:g} s" * search.out_of_time
        if fault in (Fault.UNFINISHED, Fault.IMPRECISE):
            remedy = "Raise max_time or rtol" if search.out_of_time else "Raise rtol"
        elif any(math.isfinite(answers[index].log_p) for index in own):
            remedy = "Do not rely on its error bar" + ", and raise max_time" * search.out_of_time
        else:
            remedy = "There is only an upper bound, in log10_bound"
        checks.warn(
            f"The tail at {event.side}={named} did not converge{when}: {fault.value}. {remedy}.",
            ConvergenceWarning,
        )
