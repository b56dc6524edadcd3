"""The controls that the widgets share, and their style."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import ipywidgets as w

# Bokeh reads the --bk variables, so the plots follow JupyterLab's light and dark themes.
STYLE = """<style>
.ssepld {
  --ink: var(--jp-content-font-color1, #24292F);
  --soft: var(--jp-content-font-color2, #57606A);
  --paper: var(--jp-layout-color0, white);
  --bk-background-fill-color: var(--paper); --bk-border-fill-color: var(--paper);
  --bk-text-color: var(--ink); --bk-label-text-color: var(--ink);
  --bk-axis-label-text-color: var(--ink); --bk-major-label-text-color: var(--ink);
  width: 100%; max-width: 1600px; overflow: visible; color: var(--ink);
}
.ssepld .widget-box { overflow: visible; }
.ssepld-row { flex-flow: row wrap; align-items: center; column-gap: 5px; }
.ssepld-plots { flex-flow: row wrap; margin: 4px 0; }
.ssepld-stale { opacity: .3; transition: opacity 0s .3s; }
.ssepld .progress-bar { transition: none; }
.ssepld-canvas, .ssepld-canvas > div { min-width: 0; width: 100%; }
.ssepld .widget-readout { min-width: 36px; max-width: 44px; }
.ssepld-terms > .widget-html-content { line-height: 1.3; font-size: 12px; color: var(--soft); }
.ssepld-terms b { white-space: nowrap; }
.ssepld-large { --jp-widgets-font-size: 18px; }
.ssepld-large .ssepld-status > .widget-html-content { font-size: 19px; line-height: 1.3; }
.ssepld-large .ssepld-scale, .ssepld-large .ssepld-scale .critical,
.ssepld-large .ssepld-terms > .widget-html-content { font-size: 15px; }
.ssepld .widget-button, .ssepld .widget-toggle-button { width: auto; min-width: 60px; }
.ssepld-bias { flex: 1 1 300px; column-gap: 8px; }
.ssepld-bias .widget-hslider { width: auto; margin: 0; }
.ssepld-bias .slider-container { margin: 0 10px; }
.ssepld-bias .noUi-connect { background: #0072B2; }
.ssepld-bias .noUi-horizontal .noUi-handle { background: #0072B2; border-color: #0072B2; }
.ssepld-scale { position: relative; height: 18px; margin: -6px 10px 0; line-height: 18px;
  font-size: 11px; color: var(--soft); }
.ssepld-scale span { position: absolute; transform: translateX(-50%); white-space: nowrap; }
.ssepld-scale .critical { color: #D55E00; font-size: 13px; font-weight: 600; }
.ssepld-scale .critical::before { content: ""; position: absolute; left: 50%; top: -17px;
  height: 18px; border-left: 2px solid; margin-left: -1px; pointer-events: none; }
.ssepld-status { flex: 1 1 300px; }
.ssepld-status > .widget-html-content { line-height: 1.45; font-size: 14px; align-self: center; }
.ssepld-good { color: var(--jp-success-color1, #1A7F37); }
.ssepld-bad { color: var(--jp-warn-color0, #BC4C00); }
.ssepld-error { color: var(--jp-error-color1, #CF222E); white-space: pre-line; }
.ssepld-soft { color: var(--soft); }
.ssepld-fold { border-top: 1px solid var(--jp-border-color2, #D0D7DE); padding-top: 6px; }
.ssepld-call { display: flex; gap: 8px; align-items: center; }
.ssepld-call code { flex: 1; user-select: all; white-space: pre-wrap; line-height: 1.4;
  font-size: 12px; padding: 5px 8px; background: var(--jp-cell-editor-background, #F6F8FA); }
</style>"""

#: The decimal places that a slider keeps. The browser adds rounding errors beyond them.
DIGITS = 9
#: Stands for None in a menu, which would take None itself to mean that nothing is chosen.
_NONE = ()
_TIGHT = {"description_width": "initial"}


def row(*children: w.Widget) -> w.HBox:
    """Put controls side by side. They wrap on a narrow page."""
    return w.HBox(children).add_class("ssepld-row")


def button(text: str, action: Callable[[], Any], tooltip: str = "") -> w.Button:
    control = w.Button(description=text, tooltip=tooltip)
    control.on_click(lambda _: action())
    return control


def _spell(value: Any) -> str:
    return "auto" if value is None else f"{value:,.10g}"


def menu(name: str, options: Iterable[Any], tooltip: str = "") -> w.Dropdown:
    """Make a menu of numbers, or of (text, value) pairs."""
    pairs = [item if isinstance(item, tuple) else (_spell(item), item) for item in options]
    return w.Dropdown(
        description=name,
        options=[(text, _NONE if value is None else value) for text, value in pairs],
        tooltip=tooltip,
        style=_TIGHT,
        layout={"width": "auto"},
    )


def slider(kind: Any, name: str, low: float, high: float, width: int = 200, **more: Any) -> Any:
    layout = {"width": f"{width}px"}
    return kind(min=low, max=high, description=name, style=_TIGHT, layout=layout, **more)


def seed_box() -> w.BoundedIntText:
    return w.BoundedIntText(max=2**53, description="seed", style=_TIGHT, layout={"width": "130px"})


def selection_menu() -> w.Dropdown:
    return menu("selection", [("[eq]", "eq"), ("[iid]", "iid")], "Equally spaced or independent")


def read(control: Any) -> Any:
    if isinstance(control, w.FloatSlider):
        return round(control.value, DIGITS)
    return None if control.value == _NONE else control.value


def assign(control: Any, value: Any) -> None:
    """Give a control a checked value, widening its range or its menu if need be."""
    if isinstance(control, w.Dropdown):
        value = _NONE if value is None else value
        values = [option for _, option in control.options]
        if value not in values:
            pairs = [*control.options, (_spell(None if value == _NONE else value), value)]
            control.options = sorted(pairs, key=lambda pair: pair[1] or 0)
        control.index = [option for _, option in control.options].index(value)
        return
    if isinstance(control, w.FloatSlider):
        # The browser moves a slider to its nearest step, so the value has to be on one.
        if not control.min <= value <= control.max:
            control.min = min(control.min, math.floor(value))
            control.max = max(control.max, math.ceil(value))
        steps = [control.step, *(10.0**-places for places in range(2, DIGITS + 1))]
        on_step = (x for x in steps if not round(math.remainder(value - control.min, x), 11))
        control.step = next(on_step, steps[-1])
    elif hasattr(control, "max"):
        control.min, control.max = min(control.min, value), max(control.max, value)
    control.value = value


class BiasSlider(w.HBox):
    """A wide slider for the bias, over a scale on which λ_c is marked.

    The value is that of the box beside it. A typed one may lie between the slider's steps, or
    beyond its ends, and leaves the slider's range as it is.
    """

    def __init__(self, low: float, high: float, symbol: str = "λ", step: float = 0.5) -> None:
        self.slider = w.FloatSlider(min=low, max=high, step=step, readout=False)
        self._scale = w.HTML(layout={"margin": "0"})
        look = {"description": f"bias {symbol}", "style": _TIGHT, "layout": {"width": "135px"}}
        self.box = w.FloatText(step=step, **look)
        self.box.observe(lambda _: setattr(self.slider, "value", self._nearest_step()), "value")
        self.slider.observe(lambda change: self._slid(round(change["new"], DIGITS)), "value")
        super().__init__([self.box, w.VBox([self.slider, self._scale], layout={"flex": "1"})])
        self.add_class("ssepld-bias")
        self.mark(None)

    def _nearest_step(self) -> float:
        slider = self.slider
        inside = min(max(self.box.value, slider.min), slider.max)
        return float(round(round(inside / slider.step) * slider.step, DIGITS))

    def _slid(self, value: float) -> None:
        if value != self._nearest_step():
            self.box.value = value

    def mark(self, critical: float | None) -> None:
        """Draw the scale, with λ_c if it is in range."""
        low, high = self.slider.min, self.slider.max
        marks = {
            x: f">{x:g}".replace("-", "−") for x in (low, 0, *([50] if high > 55 else []), high)
        }
        if critical is not None and low <= critical <= high:
            marks = {x: text for x, text in marks.items() if abs(x - critical) > (high - low) / 12}
            marks[critical] = f' class="critical">λ<sub>c</sub> = {critical:.1f}'
        spans = "".join(
            f'<span style="left:{(x - low) / (high - low):.2%}"{text}</span>'
            for x, text in marks.items()
        )
        self._scale.value = f'<div class="ssepld-scale">{spans}</div>'
