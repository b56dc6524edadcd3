"""A place in a widget for one HoloViews plot, which is updated without being drawn afresh."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Callable
from typing import Any

import holoviews as hv
import ipywidgets as w
from bokeh.core.json_encoder import serialize_json
from bokeh.core.serialization import Serializer
from bokeh.document import Document
from bokeh.util.serialization import make_id
from jupyter_bokeh import BokehModel

from ssepld.plots._style import styled

#: HoloViews keeps global state, and a kernel may deliver clicks on a thread of their own.
DRAWING = threading.RLock()
_FAREWELL_SECONDS = 5
_HEIGHT = (
    "clamp(270px, 100vh - 415px, 500px)"  # leaves room for the controls and a notebook's menus
)


class _Figure(BokehModel):
    """A Bokeh figure that the kernel drives. A view that opens late is brought up to date."""

    def __init__(self, figure: Any) -> None:
        self.figure, self._changed, self._events = figure, False, list[Any]()
        # The browser has nothing to tell the kernel. It would echo each patch, ahead of a click.
        for model in figure.references():
            model.syncable = False
        super().__init__(figure, _view_count=0)
        self.on_msg(self._sync_model, remove=True)
        self.observe(self._catch_up, "_view_count")

    def _document_patched(self, event: Any) -> None:
        self._events.append(event)

    def update(self, change: Callable[[], None]) -> None:
        """Make a change, and send it as one patch, so that the browser paints once."""
        document, below = self.figure.document, list(self.figure.below)
        document.hold("combine")
        try:
            change()
        finally:
            document.unhold()
        # HoloViews takes the legend out and puts it back, which would redo the whole layout.
        idle = ("hold_render", "below") if self.figure.below == below else ()
        events = [event for event in self._events if getattr(event, "attr", "") not in idle]
        self._events, self._changed = [], True
        if events:
            # With its arrays inline, a patch is three messages: header, metadata and content.
            writer = Serializer(references=document.models.synced_references, deferred=False)
            content = {"events": writer.encode(events)}
            document.models.flush_synced(lambda model: not writer.has_ref(model))
            for part in ({"msgid": make_id(), "msgtype": "PATCH-DOC"}, {}, content):
                self.send({"msg": "patch", "payload": serialize_json(part)})

    def close(self) -> None:
        if self.comm is not None:  # the base class cannot be closed twice
            super().close()

    def _catch_up(self, change: Any) -> None:
        # A new view starts from the first picture, and has missed the updates since.
        with DRAWING:
            if self._changed and change["new"] > change["old"]:
                self._changed = False
                self.update_from_model(self.figure)


class Canvas(w.Box):
    """Shows plots one after another. Those with the same layers reuse the figure."""

    def __init__(self, share: float = 1) -> None:
        flex = {"flex": f"{share} 1 {220 * share:.0f}px", "min_height": _HEIGHT}
        super().__init__(layout=flex)
        self.add_class("ssepld-canvas")
        self.children: Any
        self.plot: Any = None
        self.faded = False
        self._layers: list[Any] = []
        self._pipe: Any = None
        self._drawer: Any = None

    def fade(self, faded: bool) -> None:
        """Mark the plot as belonging to an earlier setting, or as current."""
        self.faded = faded
        (self.add_class if faded else self.remove_class)("ssepld-stale")

    def show(self, plot: Any, scale: float = 1.0) -> None:
        """Draw a plot, with its type enlarged by ``scale``."""
        named = [x for x in plot.traverse(specs=[hv.Scatter, hv.Segments]) if x.label]
        for layer in plot.traverse(specs=[hv.Element]):
            # Bokeh would list an empty layer without its symbol.
            legend = {"show_legend": bool(len(layer))} if any(layer is x for x in named) else {}
            # HoloViews rescales a streamed overlay only if its layers may share their axes.
            styled(layer, axiswise=False, **legend)
        frame = {"shared_axes": True, "min_width": 200, "max_width": 4000, "toolbar": None}
        styled(plot, axiswise=False, fontscale=scale, **frame)
        layers = plot.traverse(lambda x: (type(x), x.label, [d.name for d in x.dimensions()]))
        layers += [scale, *(bool(len(layer)) for layer in named)]
        if layers == self._layers:
            self.children[0].update(lambda: self._pipe.send(plot))
        else:
            self._release()
            self._pipe = hv.streams.Pipe(data=plot)
            stream = hv.DynamicMap(lambda data: data, streams=[self._pipe])
            self._drawer = hv.renderer("bokeh").get_plot(stream, doc=Document())
            figure = self._drawer.state
            figure.stylesheets = [f":host {{ height: {_HEIGHT} !important; }}"]
            figure.min_border_right = 10
            for legend in figure.legend:
                legend.update(spacing=3, glyph_width=14, glyph_height=14, label_height=14)
                legend.update(label_standoff=3, label_width=0)
                legend.stylesheets = [".bk-label { color: var(--ink) !important; }"]
            figure.toolbar.update(active_drag=None, active_scroll=None)
            self.children, self._layers = [_Figure(figure)], layers
        self.plot = plot

    def _release(self) -> None:
        old, self.children, self._layers = self.children, [], []
        for view in old:
            self._drawer.cleanup()
            try:  # what the page still sends to a closed figure would fill JupyterLab's log
                asyncio.get_running_loop().call_later(_FAREWELL_SECONDS, view.close)
            except RuntimeError:
                view.close()

    def close(self) -> None:
        if self.comm is not None:
            self._release()
        super().close()
