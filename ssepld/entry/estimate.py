"""``estimate``: the long-time answer to a tolerance, with an error bar that includes the bias."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ssepld import checks
from ssepld.cloning.checkpoint import stored_seed
from ssepld.compiled.interrupts import interruptible
from ssepld.entry.curve import TARGET, Curve
from ssepld.entry.estimator import Estimator
from ssepld.entry.execute import Executor
from ssepld.entry.guides import GuideRequest
from ssepld.entry.recording import state_observables
from ssepld.errors import InputError, Interrupted, SsepldError
from ssepld.estimation.goal import Goal
from ssepld.estimation.unaided import warn_of_unchecked
from ssepld.models.base import Model, require_model
from ssepld.models.biases import Biases, BiasPoint, read_biases
from ssepld.models.reducible import require_long_time_limit
from ssepld.progress import Progress
from ssepld.results.files import writable_path

if TYPE_CHECKING:
    from ssepld.parallel import Cluster


@checks.known_keywords
def estimate(
    model: Model,
    lam: ArrayLike | None = None,
    rtol: float = 0.01,
    max_time: float = 600,
    *,
    s: ArrayLike | Mapping[str, ArrayLike] | None = None,
    mean_rate: ArrayLike | None = None,
    observe: Any = None,
    atol: float = 0.0,
    seed: int | str | None = None,
    guide: Any = "auto",
    threads: int | None = None,
    cluster: Cluster | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Callable[[float], None] = True,
) -> xr.Dataset:
    """Estimate ψ and the biased mean in the limit of long times and large populations.

    It looks for the phase that grows fastest, from several starting states, and runs it at rates
    steered by two independently fitted guides. It chooses the interval, the burn-in, the lag, the
    population and the number of runs. Errors come from independent runs, and include the population
    bias, which is measured by comparing two sizes. No exact result is consulted.

    ``converged`` is true only if ψ is above every bound that was met, every other start fell
    clearly behind or joined in, the two guides agree, and ψ and the mean rate have settled.
    Otherwise a warning says what was seen, and the errors cover it. The attribute ``unchecked``
    lists any checks that the model does not allow, as for a :class:`Simulator`.

    Parameters
    ----------
    model
        The process, such as ``SSEP(L=80)``.
    lam, s
        The bias. Give exactly one, or else ``mean_rate``. A sequence becomes a dimension. A
        dictionary biases counters jointly, as for :func:`run`; the tolerance is then on their
        weighted sum, relative to the sum of the terms' sizes.
    mean_rate
        Find the bias that makes this the mean rate, and add ``s_err`` and the ``rate_function``
        there. A sequence becomes the dimension ``target_rate``.
    observe
        Observables or profiles of the state, as for :func:`run`. Each adds its mean under p_ave,
        such as ``occupancy_ave``. It is checked as the mean rate is, but has no tolerance to meet.
    rtol
        Stop when two standard errors of ``k`` (in general, of ``mean_rate``) are within this
        fraction of its value.
    atol
        Stop also when two standard errors of ``mean_rate`` are below this. It serves a mean near 0.
    max_time
        Seconds allowed for each bias, apart from compilation. When they run out, the result so far
        is returned with ``converged`` false and a :class:`~ssepld.errors.ConvergenceWarning`.
    guide
        A guide of your own, as for :func:`run`. It takes the place of the second automatic one, so
        half of the runs use it, for selection alone. None is the same as ``"auto"``.
    checkpoint
        A file to keep the guides and the finished runs in. A later call goes on from there, with
        any ``rtol`` and ``max_time``.
    seed, threads, cluster, progress
        As for :func:`run`. The seed fixes the result, unless ``max_time`` limits the search, or
        one for a ``mean_rate`` is resumed.

    Returns
    -------
    xarray.Dataset
        ``psi``, ``mean_rate`` and ``variance_rate``, with ``phi``, ``k`` and ``susceptibility`` for
        the SSEP; one standard error of each, as ``k_err`` and so on; ``converged``; and the
        parameters that were chosen.

    Examples
    --------
    >>> import ssepld
    >>> best = ssepld.estimate(ssepld.SSEP(L=12), lam=28, rtol=0.02, seed=1)
    >>> bool(best.converged), bool(abs(best.k - 0.29478) < 4 * best.k_err)
    (True, True)
    """
    biases = _read_question(require_model(model), lam, s, mean_rate)
    require_long_time_limit(model)
    goal, max_time = read_goal(model, rtol, atol, observe), checks.positive("max_time", max_time)
    executor, own = Executor(threads, cluster), GuideRequest(guide).own(model)
    path = None if checkpoint is None else writable_path("checkpoint", checkpoint)
    root = executor.choose_seed(stored_seed(path) if path and seed is None else seed)
    curve = Curve(
        biases, goal, lambda each, aim: Estimator(each, aim, max_time, root, executor, own)
    )
    with executor.working(path), Progress(progress, "Estimating") as bar:
        kept = curve.checkpoint(path, model, own) if path else None

        def report(fraction: float) -> None:
            if kept:
                kept.save_if_due()
            bar(fraction)

        try:
            with interruptible():
                curve.run(report)
        except KeyboardInterrupt:
            if not any(each.current or each.runaway for each in curve.findings()):
                raise
            raise Interrupted(curve.dataset()) from None
        except SsepldError as error:
            if any(each.best for each in curve.findings()):
                error.keep(curve.dataset())
            raise
        finally:
            if kept:
                kept.save()
    warn_of_unchecked(model)
    curve.warn()
    return curve.dataset()


def _read_question(model: Model, lam: Any, s: Any, mean_rate: Any) -> Biases:
    """Give the points. Unless they are biased jointly, they share one model, and so their fits."""
    if mean_rate is None:
        biases = read_biases(model, lam, s)
        if isinstance(s, Mapping):
            return biases
    elif lam is not None or s is not None:
        raise InputError("mean_rate takes the place of the bias. Leave out s and lam.")
    else:
        rates = checks.each("mean_rate", mean_rate, checks.real)
        points = [BiasPoint(model, math.nan, {TARGET: rate}, np.zeros(0)) for rate in rates]
        biases = Biases(points, {TARGET: rates} if checks.is_sequence(mean_rate) else {})
    shared = read_biases(model, None, 1.0).points[0].model
    return Biases([point._replace(model=shared) for point in biases.points], biases.axes)


def read_goal(model: Model, rtol: Any, atol: Any = 0.0, observe: Any = None) -> Goal:
    """Check the arguments that say what to measure, and how well."""
    if (rtol := checks.positive("rtol", rtol)) >= 1:
        raise InputError(f"rtol={rtol:g} is not a fraction below 1. For 1%, give rtol=0.01.")
    if (atol := checks.real("atol", atol)) < 0:
        raise InputError(f"atol={atol:g} is negative. Give the error that you can accept, or 0.")
    return Goal(rtol, atol, state_observables(model, observe))
