"""Put BokehJS into the notebook itself, so that plots show without a network."""

from __future__ import annotations

import importlib
import re
import sys
from typing import Any

import holoviews as hv
from IPython.core.getipython import get_ipython
from IPython.utils.capture import capture_output

_SCRIPTS = "application/javascript"
#: Panel starts BokehJS after a pause. A warm kernel's first figure comes sooner, and would fail.
_LATE_START = re.compile(r"setTimeout\(load_or_wait, \d+\)(?=;?\s*}\(window\)\))")


def current_cell() -> str | None:
    """Give the identifier of the notebook cell that is running, if the front end sends one."""
    kernel = getattr(get_ipython(), "kernel", None)
    return kernel.get_parent().get("metadata", {}).get("cellId") if kernel else None


def activate() -> None:
    """Make Bokeh the backend, and in a notebook keep its scripts in the importing cell."""
    shell: Any = get_ipython()
    if shell and "google.colab" in sys.modules:
        _serve_colab(shell)
    elif hasattr(shell, "kernel"):
        _publish(shell)  # first: HoloViews sends its scripts only on a cell's first request
    hv.renderer("bokeh").widget_location = "bottom"
    hv.Store.set_current_backend("bokeh")


def _serve_colab(shell: Any) -> None:
    """In Colab each output is a frame of its own, so each plot brings BokehJS, from its CDN."""
    importlib.import_module("google.colab.output").enable_custom_widget_manager()
    with capture_output(stdout=False, stderr=False) as captured:
        hv.extension("bokeh", inline=False, logo=False)

    def with_scripts(plot: Any) -> Any:
        for output in captured.outputs:
            output.display()
        return plot._repr_mimebundle_()

    shell.display_formatter.mimebundle_formatter.for_type(hv.core.Dimensioned, with_scripts)


def _publish(shell: Any) -> None:
    with capture_output(stdout=False, stderr=False) as captured:
        hv.extension("bokeh", inline=True, logo=False)
    for output in captured.outputs:
        if _SCRIPTS in output.data:  # HoloViews repeats each script under a type of its own
            output.data = {_SCRIPTS: _LATE_START.sub("load_or_wait()", output.data[_SCRIPTS])}
        output.display()
    holder = current_cell()

    def restore(cell: Any) -> None:
        # Running that cell again clears its output, but does not repeat the import.
        if getattr(cell, "cell_id", None) == holder:
            for output in captured.outputs:
                if _SCRIPTS in output.data:
                    output.display()

    if holder:
        shell.events.register("pre_run_cell", restore)
