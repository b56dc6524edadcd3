"""Two small widgets, each for one idea: why cloning is needed, and its bias."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import xarray as xr

from ssepld import analysis, plots, theory
from ssepld.entry.run import run
from ssepld.models.ssep import SSEP
from ssepld.results.text import with_error
from ssepld.widgets import _controls
from ssepld.widgets._canvas import Canvas
from ssepld.widgets._controls import BiasSlider, menu, row
from ssepld.widgets._live import Frame, Live, note
from ssepld.widgets._worker import Report

_POPULATIONS = (10, 30, 100, 300, 1000)
_CLONED_RUNS = 4


class _BruteForce(Live):
    def __init__(self, settings: dict[str, Any]) -> None:
        bias = BiasSlider(0, 25)
        rest = {
            "L": menu("sites L", [8, 12, 16]),
            "t_obs": menu("t_obs", [10, 30, 100]),
            "n_clones": menu("trajectories", [400, 2000, 10_000], "For each of the two methods"),
            "seed": _controls.seed_box(),
        }
        above = [row(bias), row(*rest.values())]
        super().__init__({"lam": bias.box, **rest}, above, [Canvas()], settings)

    def _work(self, settings: dict[str, Any], report: Report) -> Iterator[Frame]:
        model, lam = SSEP(settings["L"]), settings["lam"]
        t_obs, total, seed = settings["t_obs"] or 30, settings["n_clones"], settings["seed"]

        def sample(lam: float, n_runs: int) -> xr.Dataset:
            n = max(total // n_runs, 1)
            sizes = {"n_clones": n, "n_lines": n, "n_runs": n_runs, "t_obs": t_obs, "seed": seed}
            return self._recall(
                (model, lam, *sizes.values()),
                lambda: run(model, lam, **sizes, dt=1, threads=1, progress=report),
            )

        direct, cloned = sample(0, 1), sample(lam, _CLONED_RUNS)
        mean = analysis.summary(cloned)
        truth: Any = False
        figures = f"cloning gives <b>k = {with_error(float(mean.k), float(mean.k_err))}</b>"
        if model.L <= 16:  # beyond this, the answer at a finite time is too slow for a slider
            truth = self._recall((model, lam, t_obs), lambda: theory.exact(model, lam, t_obs=t_obs))
            figures += f", exact {float(truth['k']):.4f}"
        effort = note(f"Each method simulated {total:,} trajectories.")
        message = f"<b>λ = {lam:g}</b>: {figures}. {effort}"
        yield Frame(cloned, lambda: [plots.brute_force(direct, cloned, exact=truth)], message)


def brute_force(
    lam: float = 5, *, L: int = 12, t_obs: float = 30, n_clones: int = 2000, seed: int = 1
) -> Live:
    """Compare direct sampling with cloning, for the same effort, as the event gets rarer.

    Each method simulates ``n_clones`` trajectories of a half-filled ring. ``result`` is the
    cloning runs.

    Examples
    --------
    >>> lesson = brute_force(n_clones=400)
    >>> lesson.wait().line_total.size
    400
    >>> lesson.close()
    """
    return _BruteForce({"lam": lam, "L": L, "t_obs": t_obs, "n_clones": n_clones, "seed": seed})


class _PopulationBias(Live):
    def __init__(self, settings: dict[str, Any]) -> None:
        bias = BiasSlider(0, 100)
        bias.mark(float(theory.mft(0)["lam_c"]))
        rest = {"L": menu("sites L", [20, 30, 50, 80]), "seed": _controls.seed_box()}
        above = [row(bias, *rest.values())]
        super().__init__({"lam": bias.box, **rest}, above, [Canvas()], settings)

    def _work(self, settings: dict[str, Any], report: Report) -> Iterator[Frame]:
        model, lam, seed = SSEP(settings["L"]), settings["lam"], settings["seed"]
        truth = theory.exact(model, lam)
        cases = [(n, guide) for n in _POPULATIONS for guide in (None, "auto")]

        def measure(place: int) -> xr.Dataset:
            n_clones, guide = cases[place]
            sizes: Any = {"n_clones": n_clones, "t_obs": model.L**2, "n_runs": 4, "n_lines": 4}

            def tick(fraction: float) -> None:
                report((place + fraction) / len(cases))

            more: Any = {"guide": guide, "observe": "hops", "seed": seed, "threads": 1}
            result = run(model, lam, **sizes, **more, progress=tick)
            return analysis.fixed_lag(result)[["k", "k_err"]].drop_vars("dt")

        found = []
        for place, case in enumerate(cases):
            found.append(self._recall((model, lam, seed, case), functools.partial(measure, place)))
            if place % 2:
                sets = {
                    name: xr.concat(found[first::2], "n_clones")
                    for first, name in enumerate(("plain", "guided"))
                }
                yield _bias_frame(sets, truth, final=place + 1 == len(cases))


def _bias_frame(sets: dict[str, xr.Dataset], truth: xr.Dataset, final: bool) -> Frame:
    result = xr.concat(list(sets.values()), "guide").assign_coords(guide=["none", "auto"])
    result["guide"].attrs["long_name"] = "guide"
    plain, guided = (
        f"{float(data['k'][-1] / truth['k']) - 1:+.1%}".replace("-", "−") for data in sets.values()
    )
    message = (
        f"<b>λ = {float(truth['lam']):g}</b>: with {int(result['n_clones'][-1]):,} clones, plain "
        f"cloning is off by <b>{plain}</b> and guided cloning by <b>{guided}</b>."
    )
    return Frame(result, lambda: [plots.convergence(sets, fit=False, exact=truth)], message, final)


def population_bias(lam: float = 50, *, L: int = 50, seed: int = 1) -> Live:
    """Watch the bias of k shrink as the population grows, for plain and for guided cloning.

    Each point is the fixed-lag estimate from four runs of a half-filled ring, with ``t_obs`` = L².
    ``result`` holds ``k`` and ``k_err`` over ``guide`` and ``n_clones``.
    """
    return _PopulationBias({"lam": lam, "L": L, "seed": seed})
