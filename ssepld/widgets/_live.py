"""What every widget does: follow its controls in the background, and say where things stand."""

from __future__ import annotations

import asyncio
import contextlib
import html
import re
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import ipywidgets as w
import xarray as xr
from IPython.core.getipython import get_ipython
from IPython.display import display

from ssepld import checks
from ssepld.errors import InputError, SsepldError
from ssepld.plots._notebook import current_cell
from ssepld.widgets import _controls, _settings
from ssepld.widgets._canvas import DRAWING, Canvas
from ssepld.widgets._still import Still
from ssepld.widgets._worker import Report, Worker

_PAINT_SECONDS = 0.3  # between two updates of the progress bar
#: Between two steps of drawing, the kernel is left idle for this long, to take in a click.
_PAUSE_SECONDS = 0.003
_MEMORY_BYTES = 400e6
#: Drawing the still picture holds the controls up, so it waits until they have rested this long.
_REST_SECONDS = 4.0
_LARGE_TYPE = 1.35
_WORDINGS = {
    "Use guide='auto' or dynamics='steered'": "Set guide to auto or steering to on",
    r"Use ssepld\.estimate[^.]*": "Set steering to on",
    "Keep longer lines[^.]*": "Lower t_obs or clones",
    r"\bn_clones\b": "clones",
    r"\bn_runs\b": "runs",
    r"\bdt\b": "Δt",
    r"\blam\b": "λ",
}


@dataclass(frozen=True)
class Frame:
    """One state of a widget. The worker makes it, and the kernel's own thread draws it."""

    result: xr.Dataset
    #: Gives one plot for each canvas, or None to leave that canvas faded.
    draw: Callable[[], Iterable[Any]]
    #: The line under the plots, as HTML.
    message: str
    final: bool = True
    #: The Python expression that gives the result, if one does.
    call: str = ""
    #: Settings that the frame has of its own accord. The controls follow it.
    moved: Mapping[str, Any] = field(default_factory=dict)
    #: What is said while a better frame is on its way.
    meanwhile: str = "Sharpening…"


def note(text: str, tone: str = "soft") -> str:
    """Give plain text as HTML, in one of the tones of the style sheet."""
    return f'<span class="ssepld-{tone}">{html.escape(text)}</span>'


def in_the_controls_names(advice: str) -> str:
    """Reword advice that was written for a caller of `run`."""
    for pattern, wording in _WORDINGS.items():
        advice = re.sub(pattern, wording, advice)
    return advice


def explain(error: Exception) -> str:
    known = isinstance(error, SsepldError)
    return note(
        in_the_controls_names(str(error)) if known else f"{type(error).__name__}: {error}", "error"
    )


class Live(w.VBox):
    """A widget whose plots follow its controls. The functions of this module make them.

    A new setting cancels the work on the old one, whose picture is dimmed until it is replaced.
    Closing the widget, or running its cell again, ends its work.
    """

    def __init__(
        self,
        controls: Mapping[str, Any],
        above: Sequence[w.Widget],
        canvases: Sequence[Canvas],
        settings: Mapping[str, Any],
        beside: Sequence[w.Widget] = (),
        below: Sequence[w.Widget] = (),
    ) -> None:
        self._controls, self._canvases = dict(controls), list(canvases)
        self._worker = Worker(self._wake)
        self._frame: Frame | None = None
        self._announced: Frame | None = None
        self._drawing: Iterator[bool] | None = None
        self._memory: OrderedDict[Hashable, tuple[Any, float]] = OrderedDict()
        self._quiet = self._pending = self._ended = False
        self._painted, self._started = 0.0, dict[str, Any]()
        self._loop: asyncio.AbstractEventLoop | None = None
        with contextlib.suppress(RuntimeError):
            self._loop = asyncio.get_running_loop()

        plots = w.HBox(self._canvases).add_class("ssepld-plots")
        self._status = w.HTML().add_class("ssepld-status")
        self._bar = w.FloatProgress(max=1, layout={"width": "60px", "height": "12px"})
        self._button = _controls.button("Stop", self._stop_or_run)
        footer = _controls.row(self._status, self._bar, self._button, *beside)
        self._still = Still()
        style = w.HTML(_controls.STYLE + self._still.style, layout={"display": "none"})
        super().__init__([style, *above, plots, footer, *below], _view_count=0)
        self.add_class("ssepld")
        self._hooks = cast(Any, getattr(get_ipython(), "events", None))
        self._cell = current_cell()
        if self._cell:
            self._hooks.register("pre_run_cell", self._before_cell)
        self.observe(self._views_changed, "_view_count")
        for control in self._controls.values():
            control.observe(lambda _: self._moved(), "value")
        try:
            self.set(**settings)
        except BaseException:
            self.close()
            raise

    def _ipython_display_(self) -> None:
        display(self._repr_mimebundle_(), raw=True)
        if self._loop:
            self._still.display()

    @property
    def result(self) -> xr.Dataset | None:
        """The dataset on show, or None before the first picture. See :meth:`wait`."""
        return self._frame.result if self._frame else None

    @property
    def settings(self) -> dict[str, Any]:
        """The value of each control, by name."""
        return {name: _controls.read(control) for name, control in self._controls.items()}

    def set(self, **settings: Any) -> None:
        """Move some of the controls, which :attr:`settings` lists, and start on the result."""
        checks.keywords("set", settings, self._controls)
        values = {
            name: _settings.check(name, value, self._controls[name])
            for name, value in settings.items()
        }
        if self._ended:
            raise InputError("This widget is closed. Make a new one.")
        with DRAWING:
            self._assign(values)
            self._start()

    def _assign(self, values: Mapping[str, Any]) -> None:
        """Move controls without starting any work."""
        self._quiet = True
        try:
            for name, value in values.items():
                _controls.assign(self._controls[name], value)
        finally:
            self._quiet = False
        self._started = self.settings

    def wait(self, timeout: float | None = None) -> xr.Dataset | None:
        """Wait for the work to finish, show it, and give :attr:`result`.

        It raises what the work raised, or ``TimeoutError`` after ``timeout`` seconds. An interrupt
        stops the work.
        """
        limit = float("inf") if timeout is None else checks.positive("timeout", timeout)
        began = time.monotonic()
        try:
            while not self._worker.join(0.1):
                self._paint()
                if time.monotonic() - began > limit:
                    raise TimeoutError(f"The work is still going on after {limit:g} s.")
        except KeyboardInterrupt:
            self.stop()
            raise
        self._paint()
        if error := self._worker.news.error:
            raise error
        return self.result

    def stop(self) -> None:
        """Cancel the work, and keep what is on show."""
        self._worker.cancel()
        self._paint()

    def close(self) -> None:
        """End the work and remove the widget. :attr:`result` stays."""
        if not getattr(self, "_ended", True):
            with DRAWING:
                self._ended = True
                self._worker.cancel()
                self._memory = OrderedDict()
                if self._cell:
                    self._hooks.unregister("pre_run_cell", self._before_cell)
                super().close()
                self.layout.close()
                for child in self.children:
                    _close_tree(child)

    def _work(self, settings: dict[str, Any], report: Report) -> Iterator[Frame]:
        """Yield ever better frames for these settings. It runs on the worker's thread."""
        raise NotImplementedError

    def _adjust(self, settings: dict[str, Any]) -> None:
        """Bring the other controls into line with new settings."""

    def _shown(self, frame: Frame) -> None:
        """Take note of a frame that has just been drawn."""

    def _recall(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """Compute something with an ``nbytes`` once, as far as a bounded memory allows."""
        memory = self._memory
        if key not in memory:
            value = compute()
            memory[key] = value, value.nbytes
        memory.move_to_end(key)
        while len(memory) > 1 and sum(size for _, size in memory.values()) > _MEMORY_BYTES:
            memory.popitem(last=False)
        return memory[key][0]

    def _moved(self) -> None:
        with DRAWING:
            if not self._quiet and self.settings != self._started:
                self._start()

    def _start(
        self, work: Callable[[dict[str, Any], Report], Iterator[Frame]] | None = None
    ) -> None:
        with DRAWING:
            if self._ended:
                return
            self._drawing = None
            settings = self._started = self.settings
            self._adjust(settings)
            (self.add_class if settings.get("large_type") else self.remove_class)("ssepld-large")
            self._worker.submit(lambda report: self._paced((work or self._work)(settings, report)))
            self._describe(self._worker.news, current=False)

    def _paced(self, frames: Iterator[Frame]) -> Iterator[Frame]:
        """Let each frame be drawn before going on: the two would fight for the interpreter."""
        for frame in frames:
            yield frame
            deadline = time.monotonic() + _PAINT_SECONDS
            while self._loop and not frame.final and time.monotonic() < deadline:
                if self._frame is frame or self._worker.news.frame is not frame:
                    break
                time.sleep(0.005)

    def _stop_or_run(self) -> None:
        if self._worker.news.running:
            self.stop()
        else:
            self._start()

    def _before_cell(self, cell: Any) -> None:
        if getattr(cell, "cell_id", None) == self._cell:
            self._worker.cancel()
            # Closing unregisters this callback, which must not happen while callbacks are run.
            if self._loop:
                self._loop.call_soon(self.close)

    def _views_changed(self, change: Any) -> None:
        if not change["new"]:  # its output was cleared, or its notebook closed
            self.stop()

    def _wake(self) -> None:
        """Ask, from any thread, for a paint on the kernel's loop. Only a new frame is urgent."""
        frame = self._worker.news.frame
        fresh = frame is not None and frame is not self._announced
        if self._loop and (fresh or not self._pending):
            self._pending, self._announced = True, frame
            delay = 0 if fresh else self._painted + _PAINT_SECONDS - time.monotonic()
            with contextlib.suppress(RuntimeError):  # the loop has closed
                later = self._loop.call_later
                self._loop.call_soon_threadsafe(later, max(delay, 0), self._paint_in_steps)

    def _paint(self) -> None:
        while self._paint_step():
            pass

    def _paint_in_steps(self) -> None:
        if self._paint_step() and self._loop:
            self._loop.call_later(_PAUSE_SECONDS, self._paint_in_steps)

    def _paint_step(self) -> bool:
        """Draw a little more of the latest frame, and say whether any is left."""
        with DRAWING:
            self._pending = False
            if self._ended:
                return False
            news = self._worker.news
            if self._drawing is None and news.frame is not None and news.frame is not self._frame:
                self._drawing = self._draw(news.frame)
            try:
                if self._drawing and next(self._drawing, False):
                    return True
            except Exception as error:
                self._worker.fail(error)
                news = self._worker.news
            self._drawing, self._painted = None, time.monotonic()
            if news.frame is not None and news.frame is not self._frame:
                return True  # a newer one came meanwhile
            self._describe(news, current=news.frame is not None)
            return False

    def _draw(self, frame: Frame) -> Iterator[bool]:
        """Draw a frame, and yield before each step that takes time."""
        if not frame.final:  # its number need not wait for its plots
            self._status.value = f"{frame.message} {note(frame.meanwhile)}"
        for canvas, plot in zip(self._canvases, frame.draw(), strict=True):
            if plot is not None:
                yield True
                canvas.show(plot, _LARGE_TYPE if self._started.get("large_type") else 1)
            canvas.fade(plot is None)
            if plot is not None and canvas is not self._canvases[-1]:
                yield True
        self._frame = frame
        if frame.moved:
            self._assign(frame.moved)
        self._shown(frame)
        if self._loop and frame.final:
            self._loop.call_later(_REST_SECONDS, self._draw_still, frame)

    @property
    def _plots(self) -> list[Any]:
        return [
            canvas.plot for canvas in self._canvases if canvas.plot is not None and not canvas.faded
        ]

    def _draw_still(self, frame: Frame) -> None:
        with DRAWING:
            if self._worker.news.frame is frame and not self._ended:
                self._still.update(self._plots)

    def _describe(self, news: Any, current: bool) -> None:
        finished = current and news.frame.final and not news.error
        parts = [news.frame.message] if current else []
        if news.error:
            parts = [explain(news.error), *parts]
        elif not news.running and not finished:
            faded = any(canvas.faded and canvas.children for canvas in self._canvases)
            old = " The faded plots are of an earlier setting." * faded
            parts.append(note(f"Stopped.{old}", "bad"))
        elif not finished:
            parts.append(note(news.frame.meanwhile if current else "Working…"))
        working = news.running and not finished
        self._status.value = " ".join(parts)
        if not current:
            for canvas in self._canvases:
                canvas.fade(True)
        self._bar.value = round(news.fraction, 2) if current else 0
        self._bar.layout.visibility = "visible" if working else "hidden"
        self._button.description = "Stop" if working or finished else "Run"
        self._button.disabled = finished


def _close_tree(widget: Any) -> None:
    for part in (*getattr(widget, "children", ()), widget.layout, getattr(widget, "style", None)):
        if isinstance(part, w.DOMWidget):
            _close_tree(part)
        elif part is not None:
            part.close()
    widget.close()
