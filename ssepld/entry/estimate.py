"""``estimate``: the long-time answer to a tolerance, with an error bar that includes the bias."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import xarray as xr
from numpy.typing import ArrayLike

from ssepld import checks
from ssepld.entry.execute import Executor
from ssepld.entry.progress import Progress
from ssepld.errors import ConvergenceWarning, InputError, Interrupted, SsepldError
from ssepld.estimation.evidence import BURN_IN_LAGS, RUN_LAGS
from ssepld.estimation.search import Search
from ssepld.models.base import Model, read_bias, require_model
from ssepld.names import LONG_NAMES
from ssepld.results.points import join
from ssepld.results.schema import label, provenance, with_model

if TYPE_CHECKING:
    from ssepld.parallel import Cluster

_NAMES = {
    "n_runs": "independent runs at the larger population",
    "burn_in": "time left out at the start of each run",
    "lag_time": "lag of the fixed-lag estimator",
    "relaxation_time": "relaxation time τ, from the pilot runs",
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
    threads: int | None = None,
    cluster: Cluster | None = None,
    progress: bool | Callable[[float], None] = True,
) -> xr.Dataset:
    """Estimate ψ and the biased mean in the limit of long times and large populations.

    It chooses the guide, the interval, the burn-in, the lag, the population and the number of runs.
    Errors come from independent runs, and include the population bias, which is measured by
    comparing two sizes. No exact result is consulted.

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
        Seconds allowed for each bias. When they run out, the result so far is returned with
        ``converged`` false and a :class:`~ssepld.errors.ConvergenceWarning`.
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
    rtol, max_time = checks.positive("rtol", rtol), checks.positive("max_time", max_time)
    if rtol >= 1:
        raise InputError(f"rtol={rtol:g} is not a fraction below 1. For 1%, give rtol=0.01.")
    for strength in strengths:
        model.dynamics(model.dynamics_names[0], strength)
    executor = Executor(threads, cluster)
    root = executor.choose_seed(seed)
    searches: list[Search] = []

    def assemble() -> xr.Dataset:
        attrs = provenance("estimate", model, seed=str(root), rtol=rtol, max_time=max_time)
        points = [_point(search).assign_attrs(attrs) for search in searches]
        if checks.is_sequence(lam if name == "lam" else s):
            return label(join(points, {name: values[: len(points)]}), _NAMES)
        return label(points[0].assign_coords({name: values[0]}), _NAMES)

    with Progress(progress, "Estimating") as bar:

        def report(fraction: float) -> None:
            bar((len(searches) - 1 + fraction) / len(strengths))

        try:
            for strength in strengths:
                searches.append(Search(model, strength, rtol, max_time, root, executor, report))
                searches[-1].run()
        except KeyboardInterrupt:
            if not any(search.best for search in searches):
                raise
            raise Interrupted(assemble()) from None
        except SsepldError as error:
            if any(search.best for search in searches):
                error.keep(assemble())
            raise
    for value, search in zip(values, searches, strict=True):
        if not search.converged:
            warnings.warn(_advice(f"{name}={value:g}", search), ConvergenceWarning, stacklevel=3)
    return assemble()


def _point(search: Search) -> xr.Dataset:
    stage = search.best
    evidence = stage.evidence if stage else None
    names = [f"{name}{part}" for name in ("psi", "mean_rate") for part in ("", "_err", "_bias")]
    data = dict.fromkeys([*names, "t_obs", "dt", "burn_in", "lag_time"], math.nan)
    if stage and evidence:
        psi = (evidence.psi.value, evidence.psi_error, evidence.psi_bias.value)
        rate = (evidence.rate.value, evidence.rate_error, evidence.rate_bias.value)
        lag = stage.lag * stage.dt
        data |= dict(zip(names, (*psi, *rate), strict=True))
        data |= {"t_obs": RUN_LAGS * lag, "dt": stage.dt}
        data |= {"burn_in": BURN_IN_LAGS * lag, "lag_time": lag}
    data |= {
        "converged": search.converged,
        "n_clones": stage.n_clones if stage else 0,
        "n_runs": evidence.n_pairs if evidence else 0,
        "relaxation_time": search.relaxation_time,
        "seconds": search.seconds,
    }
    guide = search.template.guide
    point = xr.Dataset(data, {"s": search.template.s}, {"guide": guide.label if guide else "none"})
    return with_model(point, search.template.model)


def _advice(bias: str, search: Search) -> str:
    """Say why a search failed, and what to raise."""
    evidence = search.best.evidence if search.best else None
    remedy = f"Raise max_time to about {float(f'{search.seconds_needed():.1g}'):g} s"
    if (
        evidence
        and evidence.rate.value
        and 2 * evidence.rate_error > search.rtol * abs(evidence.rate.value)
    ):
        reached = 2 * evidence.rate_error / abs(evidence.rate.value)
        if reached < 0.8:
            remedy += f", or rtol to about {1.2 * reached:.2g}"
        else:
            remedy += " (though a mean of exactly 0 meets no relative tolerance)"
    fault = search.verdict.fault or "time ran out before the last checks"
    return f"The estimate at {bias} did not converge in {search.max_time:g} s: {fault}. {remedy}."
