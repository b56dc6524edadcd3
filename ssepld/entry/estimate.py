"""``estimate``: the long-time answer to a tolerance, with an error bar that includes the bias."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import xarray as xr
from numpy.typing import ArrayLike

from ssepld import checks
from ssepld.cloning.checkpoint import stored_seed
from ssepld.entry.execute import Executor
from ssepld.entry.guides import GuideRequest
from ssepld.errors import ConvergenceWarning, InputError, Interrupted, SsepldError, SsepldWarning
from ssepld.estimation import advice, settings
from ssepld.estimation.checkpoint import SearchCheckpoint
from ssepld.estimation.evidence import BURN_IN_LAGS, RUN_LAGS
from ssepld.estimation.findings import Findings
from ssepld.estimation.fits import Fits
from ssepld.estimation.search import Search
from ssepld.estimation.unaided import unchecked, warn_of_unchecked
from ssepld.models.base import Model, read_bias, require_model
from ssepld.models.capped import warn_of_pressure
from ssepld.models.reducible import require_long_time_limit
from ssepld.models.steerable import features_of
from ssepld.names import LONG_NAMES
from ssepld.progress import Progress
from ssepld.results.files import writable_path
from ssepld.results.points import join
from ssepld.results.schema import label, provenance, with_mark, with_model

if TYPE_CHECKING:
    from ssepld.parallel import Cluster

_NAMES = {
    "n_runs": "independent runs at the larger population",
    "burn_in": "time left out at the start of each run",
    "lag_time": "lag of the fixed-lag estimator",
    "relaxation_time": "relaxation time τ, from the fits and from trial runs",
    "seconds": "wall-clock seconds taken",
    **{
        f"{name}_bias": f"population bias removed from the {LONG_NAMES[name]}"
        for name in ("psi", "mean_rate", "phi", "k")
    },
}


@checks.known_keywords
def estimate(
    model: Model,
    lam: ArrayLike | None = None,
    rtol: float = 0.01,
    max_time: float = 600,
    *,
    s: ArrayLike | None = None,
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
        The bias. Give exactly one. A sequence becomes a dimension.
    rtol
        Stop when two standard errors of ``k`` (in general, of ``mean_rate``) are within this
        fraction of its value.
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
        As for :func:`run`. The seed fixes the result, unless ``max_time`` limits the search.

    Returns
    -------
    xarray.Dataset
        ``psi`` and ``mean_rate``, with ``phi`` and ``k`` for the SSEP; one standard error of each,
        as ``k_err`` and so on; ``converged``; and the parameters that were chosen.

    Examples
    --------
    >>> import ssepld
    >>> best = ssepld.estimate(ssepld.SSEP(L=12), lam=28, rtol=0.02, seed=1)
    >>> bool(best.converged), bool(abs(best.k - 0.29478) < 4 * best.k_err)
    (True, True)
    """
    name, values, strengths = read_bias(require_model(model), lam, s)
    require_long_time_limit(model)
    rtol, max_time = checks.positive("rtol", rtol), checks.positive("max_time", max_time)
    if rtol >= 1:
        raise InputError(f"rtol={rtol:g} is not a fraction below 1. For 1%, give rtol=0.01.")
    for strength in strengths:
        model.dynamics(model.dynamics_names[0], strength)
    executor, own = Executor(threads, cluster), GuideRequest(guide).own(model)
    path = None if checkpoint is None else writable_path("checkpoint", checkpoint)
    root = executor.choose_seed(stored_seed(path) if path and seed is None else seed)
    all_findings = [
        Findings(Fits(model, strength, root, settings.in_force()), rtol) for strength in strengths
    ]
    guide_label = own.label if own else "auto" if features_of(model) else "none"
    searches: list[Search] = []

    def assemble() -> xr.Dataset:
        attrs = provenance("estimate", model, seed=str(root), rtol=rtol, max_time=max_time)
        if skipped := unchecked(model):
            attrs["unchecked"] = skipped
        points = [_point(search).assign_attrs(attrs, guide=guide_label) for search in searches]
        if checks.is_sequence(lam if name == "lam" else s):
            return label(join(points, {name: values[: len(points)]}), _NAMES)
        return label(points[0].assign_coords({name: values[0]}), _NAMES)

    with executor.working(path), Progress(progress, "Estimating") as bar:
        kept = SearchCheckpoint(path, all_findings, guide_label, own) if path else None

        def report(fraction: float) -> None:
            if kept:
                kept.save_if_due()
            bar((len(searches) - 1 + fraction) / len(strengths))

        try:
            for findings in all_findings:
                searches.append(Search(findings, own, max_time, executor, report))
                searches[-1].run()
        except KeyboardInterrupt:
            if not any(search.findings.answer for search in searches):
                raise
            raise Interrupted(assemble()) from None
        except SsepldError as error:
            if any(search.findings.best for search in searches):
                error.keep(assemble())
            raise
        finally:
            if kept:
                kept.save()
    warn_of_unchecked(model)
    warn_of_pressure([(each.fits.s, each.pressure) for each in all_findings])
    note = next(filter(None, map(advice.absorbing_note, searches)), "")
    for value, search in zip(values, searches, strict=True):
        if search.findings.verdict.fault:
            text = advice.why_not_converged(f"{name}={value:g}", search)
            warnings.warn(f"{text} {note}".strip(), ConvergenceWarning, stacklevel=3)
            note = ""
    if note:
        warnings.warn(note, SsepldWarning, stacklevel=3)
    return assemble()


def _point(search: Search) -> xr.Dataset:
    findings = search.findings
    stage, evidence, timing = findings.best, findings.evidence, findings.timing
    names = [f"{name}{part}" for name in ("psi", "mean_rate") for part in ("", "_err", "_bias")]
    data = dict.fromkeys([*names, "t_obs", "dt", "burn_in", "lag_time"], math.nan)
    if answer := findings.answer:
        data |= {"psi": answer.psi.value, "psi_err": answer.psi.error}
        data |= {"mean_rate": answer.rate.value, "mean_rate_err": answer.rate.error}
    if stage and evidence:
        data |= {"psi_bias": evidence.psi.bias.value, "mean_rate_bias": evidence.rate.bias.value}
        data |= {"t_obs": RUN_LAGS * stage.lag_time, "dt": stage.dt}
        data |= {"burn_in": BURN_IN_LAGS * stage.lag_time, "lag_time": stage.lag_time}
    data |= {
        "converged": not findings.verdict.fault,
        "n_clones": stage.n_clones if stage else 0,
        "n_runs": evidence.n_pairs if evidence else 0,
        "relaxation_time": timing.relaxation_time if timing else math.nan,
        "seconds": search.seconds,
        **search.recorded_step(),
    }
    model = findings.fits.model
    return with_mark(with_model(xr.Dataset(data, {"s": findings.fits.s}), model), model)
