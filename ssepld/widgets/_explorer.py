"""The explorer: move the bias, and watch the rare trajectories change."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterator, Sequence
from typing import Any

import ipywidgets as w
import numpy as np

from ssepld import checks, plots, theory
from ssepld.errors import InputError
from ssepld.models.base import Model, require_model
from ssepld.models.ssep import SSEP
from ssepld.plots._distributions import overlap_panel
from ssepld.results.text import with_error
from ssepld.widgets import _controls, _stages
from ssepld.widgets._canvas import DRAWING, Canvas
from ssepld.widgets._comparison import Comparison
from ssepld.widgets._controls import button, menu, row, slider
from ssepld.widgets._engines import Engines
from ssepld.widgets._live import Frame, Live, in_the_controls_names, note
from ssepld.widgets._saving import Saving, save_by_ending
from ssepld.widgets._stages import Outcome, Stage
from ssepld.widgets._systems import OneModel, Rings
from ssepld.widgets._worker import Report

_PRESETS = {0: "Equilibrium", 20: "Passing clusters", 30: "One loose cluster", 50: "One cluster"}
_SHARES = {"kymograph": 1.1, "overlap": 1, "comparison": 1.1}
#: The longest ring on the slider, without steering and with it.
_MOST_SITES = {None: 200, "steered": 400}
#: What the menu of clones moves to when steering is switched off, and on.
_USUAL_CLONES = {None: 300, "steered": 100}
_SWEPT, _ALONE_BIAS = 11, 30
_TERMS = (
    "<b>Clones</b> are copies of the system, bred to find rare trajectories. A <b>guide</b> "
    "favours the promising ones, and <b>steering</b> moves them that way."
)


def _make_controls(system: Rings) -> dict[str, Any]:
    def named(options: dict[str, str]) -> list[tuple[str, str]]:
        return [(text, name) for name, text in options.items()]

    sizes = (
        {}
        if isinstance(system, OneModel)
        else {
            "L": slider(w.IntSlider, "sites L", 6, _MOST_SITES[None], 175),
            "density": slider(w.FloatSlider, "density ρ", 0.1, 0.9, 210, step=0.05),
        }
    )
    return sizes | {
        "n_clones": menu("clones", [10, 30, 100, 300, 1000, 10_000, 100_000], "Population size"),
        "guide": menu("guide", [("auto", "auto"), ("none", None)], "None is the plain algorithm"),
        "dynamics": menu("steering", [("off", None), ("on", "steered")], "Guide the rates too"),
        "quantity": menu("plot", named(system.quantities), "What the third panel shows"),
        "observable": menu("overlap of", named(system.observables)),
        "t_obs": menu("t_obs", [(system.usual_time, None), 100, 1000, 10_000, 100_000], "Duration"),
        "dt": menu("Δt", [None, 0.5, 1, 2, 5, 10, 20, 50, 100], "Time between selections"),
        "n_runs": menu("runs", [1, 2, 4, 8, 16], "Independent runs, for the error bar"),
        "selection": _controls.selection_menu(),
        "seed": _controls.seed_box(),
        "engines": menu("run on", [("this process", "local"), ("MPI engines", "mpi")]),
        "large_type": menu("type", [("normal", False), ("large", True)], "Large is for a hall"),
    }


class Explorer(Live):
    """The widget that :func:`explore` gives. It adds :attr:`call` and :meth:`save` to a Live."""

    def __init__(self, panels: Sequence[str], settings: dict[str, Any], cluster: Any) -> None:
        settings = dict(settings)
        self._system = system = _choose_system(settings)
        self._panels, self._engines, self._comparison = panels, Engines(cluster), Comparison()
        self._call: str | None = None
        self._bias = _controls.BiasSlider(*system.span, system.symbol, system.step)
        controls = {system.bias: self._bias.box, **_make_controls(system)}
        presets = [
            button(f"λ = {lam}", functools.partial(self.set, lam=lam), text)
            for lam, text in _PRESETS.items()
            if "lam" in controls
        ]
        usual, buttons = ["observable"] * ("overlap" in panels), []
        if len(panels) > 1:
            usual = [n for n in ("L", "n_clones", "guide", "dynamics", "quantity") if n in controls]
            buttons = [
                button("Sweep", lambda: self._start(self._sweep), "Run along the whole slider"),
                button("Clear", self._clear, "Forget the other runs"),
            ]
        rare = [control for name, control in controls.items() if name not in (system.bias, *usual)]
        self._saving = Saving(self.save)
        fold = w.VBox([row(*rare), self._saving], layout={"display": "none"})
        more = w.ToggleButton(description="More", icon="caret-down")
        w.dlink((more, "value"), (fold.layout, "display"), lambda on: "flex" if on else "none")
        controls["dynamics"].observe(self._steering_switched, "value")
        super().__init__(
            controls,
            [row(self._bias, w.HBox(presets)), row(*(controls[name] for name in usual), *buttons)],
            [Canvas(_SHARES[name]) for name in panels],
            settings | {"engines": "local" if cluster is None else "mpi"},
            beside=[more],
            below=[
                w.HTML(_TERMS + system.terms).add_class("ssepld-terms"),
                fold.add_class("ssepld-fold"),
            ],
        )

    @property
    def call(self) -> str | None:
        """The ``ssepld.run(...)`` expression that reproduces :attr:`result`."""
        return self._call

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write :attr:`result` as ``ssepld.save`` does, or the plots to a .png, .svg or .pdf."""
        if self.result is None:
            raise InputError("There is no result to save yet. Call wait() first.")
        with DRAWING:
            save_by_ending(self.result, self._plots, path)

    def close(self) -> None:
        super().close()
        if hasattr(self, "_engines"):
            self._engines.release()

    def _clear(self) -> None:
        self._comparison.marks.clear()
        self._start()

    def _steering_switched(self, change: Any) -> None:
        """Steered clones cost more, and fewer are needed. A number that was chosen stays."""
        clones, old, new = self._controls["n_clones"], change["old"] or None, change["new"] or None
        if not self._quiet and clones.value == _USUAL_CLONES[old]:
            _controls.assign(clones, _USUAL_CLONES[new])

    def _adjust(self, settings: dict[str, Any]) -> None:
        self._controls["dynamics"].disabled = fixed = not self._system.is_steerable
        self._controls["guide"].disabled = fixed or bool(settings["dynamics"])
        if "L" in settings:
            model = self._system.model(settings)
            self._bias.mark(float(theory.mft(0, model.N / model.L)["lam_c"]))
            self._controls["L"].max = max(_MOST_SITES[settings["dynamics"]], model.L)
        if settings["engines"] == "local":
            self._worker.cancel()
            self._engines.release()

    def _shown(self, frame: Frame) -> None:
        self._call = frame.call
        self._saving.offer(frame.call)

    def _outcome(self, stage: Stage, report: Report, remote: bool = False) -> Outcome:
        cluster = (
            self._engines.get(report) if remote and (stage, True) not in self._memory else None
        )
        return self._recall((stage, remote), functools.partial(stage.run, report, cluster))

    def _work(self, settings: dict[str, Any], report: Report) -> Iterator[Frame]:
        stages = _stages.plan(self._system, settings)
        final, remote = stages.pop("final"), settings["engines"] == "mpi"
        # The pictures on the way are made here; only the full run is worth sending to engines.
        if (final, remote) not in self._memory:
            known = (stages.get("draft"), False) in self._memory
            for name, stage in list(stages.items())[-1 if known else 0 :]:
                outcome = self._outcome(stage, lambda _: report(0.0))
                yield self._frame_of(name, stage, outcome, settings)
        outcome, truth = self._outcome(final, report, remote), None
        can_do_better = self._system.is_steerable and not final.dynamics
        if "overlap" in self._panels and can_do_better and not outcome.diagnosis.ok:
            reference = final.reference(float(outcome.result["dt"]))
            if (reference, False) not in self._memory:
                waiting: Any = {"final": False, "meanwhile": "Finding the true p_ave…"}
                yield self._frame_of("final", final, outcome, settings, **waiting)
            truth = self._outcome(reference, report)
            truth = truth if truth.diagnosis.ok else None
        yield self._frame_of("final", final, outcome, settings, truth)

    def _sweep(self, settings: dict[str, Any], report: Report) -> Iterator[Frame]:
        biases = np.linspace(*self._system.span, _SWEPT).round(_controls.DIGITS).tolist()
        for done, bias in enumerate(biases):
            moved = {self._system.bias: bias}
            stage = _stages.plan(self._system, settings | moved)["final"]

            def tick(fraction: float, done: int = done) -> None:
                report((done + fraction) / _SWEPT)

            outcome = self._outcome(stage, tick, settings["engines"] == "mpi")
            more = {"moved": moved, "final": bias == biases[-1], "meanwhile": "Sweeping…"}
            yield self._frame_of("final", stage, outcome, settings | moved, **more)

    def _frame_of(
        self,
        name: str,
        stage: Stage,
        outcome: Outcome,
        settings: dict[str, Any],
        truth: Outcome | None = None,
        **more: Any,
    ) -> Frame:
        """Do all the arithmetic for a frame, and leave only the drawing."""
        # A glimpse draws one plot, since drawing takes longer than its run.
        panels = self._panels[:1] if name == "glimpse" else self._panels
        draw = {"kymograph": lambda: plots.kymograph(outcome.result, centre="L" in settings)}
        if "overlap" in panels:
            found = outcome.distributions(settings["observable"])
            true = truth.distributions(settings["observable"]) if truth else None
            draw["overlap"] = lambda: overlap_panel(found, true, brief=True)
        if "comparison" in panels:
            setting, (low, high) = _stages.plan(self._system, settings)["final"], self._system.span
            self._comparison.add(setting, outcome, is_draft=name != "final")
            span = min(low, stage.bias), max(high, stage.bias)
            draw["comparison"] = self._comparison.drawer(setting, settings["quantity"], span)
        message = _message(name, stage, outcome)
        if name == "final" and settings["engines"] == "mpi":
            message += note(" Ran on MPI engines.")
        plotted = [draw.get(panel, lambda: None) for panel in self._panels]
        details: dict[str, Any] = {"final": name == "final", "call": stage.call} | more
        return Frame(outcome.result, lambda: (each() for each in plotted), message, **details)


def _choose_system(settings: dict[str, Any]) -> Rings:
    """Take the model out of the settings, and leave in them just what its controls hold."""
    model, s = settings.pop("model"), settings.pop("s")
    if isinstance(settings["lam"], Model):  # as in explore(model)
        model, settings["lam"] = settings["lam"], 0
    if isinstance(model, SSEP):
        settings |= {"L": model.L, "density": model.N / model.L}
    if s is not None and settings["lam"]:
        raise InputError("Both lam and s are given. Give the bias as one of them (lam = s·L²).")
    if model is None or isinstance(model, SSEP):
        if s is not None:
            settings["lam"] = checks.real("s", s) * checks.integer("L", settings["L"]) ** 2
        return Rings()
    system = OneModel(require_model(model))
    if given := [n for n in ("lam", "L", "density") if settings.pop(n) != _DEFAULTS.get(n, 0)]:
        raise InputError(f"{given[0]} is for the SSEP. Give s, and the size in the model itself.")
    if settings["observable"] == "rho1" and "rho1" not in system.observables:
        del settings["observable"]
    if not system.is_steerable:
        if settings["dynamics"]:
            raise InputError(f"{model.name} cannot be steered. Leave dynamics out.")
        settings["guide"] = None if settings["guide"] == "auto" else settings["guide"]
    settings["s"] = 0 if s is None else s
    return system


def _message(name: str, stage: Stage, outcome: Outcome) -> str:
    system = stage.system
    where = f"<b>{system.symbol} = {stage.bias:g}</b>:"
    if name == "glimpse":
        return f"{where} {note(f'a first glimpse, from {stage.n_clones} unguided clones.')}"
    figures = f"<b>{system.quantities[system.rate]} = {with_error(*outcome.rate)}</b>"
    if (solved := system.exact(stage.model, (stage.bias,))) is not None:
        exact = solved[system.rate].item()
        off = f" ({outcome.rate[0] / exact - 1:+.1%})" if abs(exact) > 1e-9 else ""
        figures += f", exact {exact:.4f}{off}".replace("-", "−")
    if name == "draft":
        return f"{where} {figures}. {note(f'A draft, from {stage.n_clones} clones.')}"
    verdict = outcome.diagnosis
    summary = note(in_the_controls_names(verdict.summary), "good" if verdict.ok else "bad")
    return f"{where} {figures}. {summary}"


@checks.known_keywords
def explore(
    lam: float = 0,
    *,
    L: int = 50,
    density: float = 0.5,
    n_clones: int = 300,
    t_obs: float | None = None,
    dt: float | None = None,
    n_runs: int = 4,
    selection: str = "eq",
    guide: str | None = "auto",
    seed: int = 1,
    observable: str = "rho1",
    cluster: Any = None,
    model: Model | None = None,
    s: float | None = None,
    dynamics: str | None = None,
    large_type: bool = False,
) -> Explorer:
    """Open the explorer: a slider for the bias, over a trajectory, the clones, and your runs.

    Leave it as the last line of a notebook cell. The arguments are where its controls start.

    Parameters
    ----------
    lam
        The bias λ = sL².
    L, density
        The ring of the SSEP. It holds the whole number of particles nearest to ``density * L``.
    n_clones, t_obs, dt, n_runs, selection, guide, seed
        As in :func:`run`. ``t_obs`` defaults to 4L², and ``guide=None`` is the plain algorithm.
    observable
        Whose distributions to show: ``"rho1"``, ``"hops"`` or ``"escape_rate"``.
    cluster
        A :class:`Cluster` for the full runs, which the explorer leaves running.
    model, s
        Any model in place of the SSEP, and its bias. The exact curve is drawn up to 4,096 states.
    dynamics
        ``"steered"`` starts with steering on, which makes rings of 400 sites practical.
    large_type
        Whether to enlarge all text, for a lecture hall.

    Returns
    -------
    Explorer
        The widget. ``result`` is the dataset on show, and ``call`` the code that reproduces it.
        The k that it quotes is that of ``analysis.fixed_lag(result)``.

    Examples
    --------
    >>> explorer = explore(lam=28, L=10, n_clones=100, t_obs=50)
    >>> explorer.wait().k.dims
    ('run',)
    >>> explorer.close()
    """
    settings = dict(locals())
    return Explorer(list(_SHARES), settings, settings.pop("cluster"))


_DEFAULTS = explore.__wrapped__.__kwdefaults__  # type: ignore[attr-defined]


def _alone(panel: str, lam: float, given: dict[str, Any]) -> Explorer:
    checks.keywords(panel, given, _DEFAULTS)
    other = given.get("s") is not None or not isinstance(given.get("model"), SSEP | None)
    lam = 0 if other and lam == _ALONE_BIAS else lam
    settings = {"lam": lam, **_DEFAULTS, **given}
    return Explorer([panel], settings, settings.pop("cluster"))


def kymograph(lam: float = _ALONE_BIAS, **settings: Any) -> Explorer:
    """Open the kymograph alone, with its slider. It takes the keywords of :func:`explore`."""
    return _alone("kymograph", lam, settings)


def overlap(lam: float = _ALONE_BIAS, **settings: Any) -> Explorer:
    """Open the overlap plot alone, with its slider. It takes the keywords of :func:`explore`."""
    return _alone("overlap", lam, settings)
