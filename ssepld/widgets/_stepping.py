"""A widget that shows the algorithm at work: evolve, weigh, select, and again."""

from __future__ import annotations

import functools
import time
from collections.abc import Iterator
from typing import Any

import ipywidgets as w
import xarray as xr

from ssepld import checks, theory
from ssepld.plots._steps import PHASES, clones_in, growing_tree, one_selection
from ssepld.widgets import _controls
from ssepld.widgets._canvas import Canvas
from ssepld.widgets._controls import BiasSlider, button, menu, row, slider
from ssepld.widgets._live import Frame, Live, note
from ssepld.widgets._steps import record_steps
from ssepld.widgets._worker import Report

_STEPS = 12
#: Seconds for which a moment of the motion stays on show, and a phase while playing.
_MOMENT_SECONDS, _PHASE_SECONDS = 0.25, 1.2


def _pause(seconds: float, report: Report) -> None:
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        report(0.0)
        time.sleep(0.02)


def _caption(steps: xr.Dataset, step: int, phase: str) -> str:
    weights = steps["weight"].sel(step=step).values
    heaviest = weights.max() / weights.mean()
    text = {
        "evolve": "Each clone runs on its own. Particles that have just hopped are orange.",
        "weigh": f"Clone {weights.argmax()} has {heaviest:.1f} times the mean weight.",
        "select": "Each point copies the clone under it, and a clone with no point dies. The run "
        f"follows [{steps['selection'].item()}].",
    }[phase]
    if phase == "weigh" and (lam := float(steps["lam"])):
        text = f"Clones that hop {'less' if lam > 0 else 'more'} weigh more. {text}"
    return f"<b>Step {step}, {phase}</b>: {note(text)}"


def _pictures(steps: xr.Dataset, step: int, phase: str, moment: int) -> list[Any]:
    selected = phase == "select"
    return [
        clones_in(steps, step, phase, moment),
        None if phase == "evolve" else one_selection(steps.sel(step=step), selected),
        growing_tree(steps, step - (not selected)),
    ]


class _Steps(Live):
    def __init__(self, settings: dict[str, Any]) -> None:
        bias = BiasSlider(0, 50)
        bias.mark(float(theory.mft(0)["lam_c"]))
        rest = {
            "step": slider(w.IntSlider, "step", 1, _STEPS, 190),
            "phase": menu("phase", [(name, name) for name in PHASES]),
            "selection": _controls.selection_menu(),
            "n_clones": menu("clones", [6, 12, 24]),
        }
        seed = _controls.seed_box()
        buttons = [
            button("Play", lambda: self._start(self._play), "Go on by itself, until Stop"),
            button("Back", lambda: self._move(-1)),
            button("Next", lambda: self._move(1)),
        ]
        above = [row(bias, seed), row(w.HBox(buttons), *rest.values())]
        controls = {"lam": bias.box, **rest, "seed": seed}
        super().__init__(controls, above, [Canvas(0.9), Canvas(1.4), Canvas(1.1)], settings)

    def _course(self, settings: dict[str, Any]) -> tuple[list[dict[str, Any]], int]:
        """Give every step and phase in order, and the place of the present one."""
        steps = range(1, self._controls["step"].max + 1)
        course = [{"step": step, "phase": phase} for step in steps for phase in PHASES]
        return course, course.index({name: settings[name] for name in ("step", "phase")})

    def _move(self, by: int) -> None:
        course, here = self._course(self.settings)
        self.set(**course[min(max(here + by, 0), len(course) - 1)])

    def _play(self, settings: dict[str, Any], report: Report) -> Iterator[Frame]:
        course, here = self._course(settings)
        for place in course[here if here + 1 < len(course) else 0 :]:
            last = place == course[-1]
            yield from self._work(settings | place, report, last, moved=place, meanwhile="Playing…")
            _pause(0 if last else _PHASE_SECONDS, report)

    def _work(
        self, settings: dict[str, Any], report: Report, final: bool = True, **more: Any
    ) -> Iterator[Frame]:
        options = dict(settings, n_steps=self._controls["step"].max)
        step, phase = options.pop("step"), options.pop("phase")
        steps = self._recall(tuple(options.items()), lambda: record_steps(**options))
        caption, more = _caption(steps, step, phase), {"meanwhile": ""} | more
        moments = range(steps.sizes["moment"] - 1) if phase == "evolve" and self._loop else ()
        for moment in (*moments, -1):
            draw = functools.partial(_pictures, steps, step, phase, moment)
            yield Frame(steps, draw, caption, final and moment < 0, **more)
            _pause(_MOMENT_SECONDS * (moment >= 0), report)


def cloning_steps(
    lam: float = 28, *, n_clones: int = 12, selection: str = "eq", seed: int = 1
) -> Live:
    """Watch a few clones of a ring of 12 sites evolve, be weighed, and be selected.

    Its ``result`` is the dataset of :func:`record_steps`, which takes the same arguments.

    Examples
    --------
    >>> lesson = cloning_steps()
    >>> lesson.wait().weight.shape
    (12, 12)
    >>> lesson.close()
    """
    checks.integer("n_clones", n_clones, 1, 64)
    return _Steps({"lam": lam, "n_clones": n_clones, "selection": selection, "seed": seed})
