"""In Colab, which is mocked here, every plot brings its own scripts."""

import subprocess
import sys

SCRIPT = """
import sys, types
from IPython.core.interactiveshell import InteractiveShell
from IPython.utils.capture import capture_output

shell, enabled = InteractiveShell.instance(), []
output = types.SimpleNamespace(enable_custom_widget_manager=lambda: enabled.append(True))
colab = types.ModuleType("google.colab")
sys.modules.update({"google": types.ModuleType("google"), "google.colab": colab})
sys.modules["google.colab.output"] = colab.output = output
shell.display_formatter.active_types = shell.display_formatter.format_types

shell.builtin_trap.activate()  # as while a cell runs
import ssepld
plot = ssepld.plots.curve(ssepld.exact(ssepld.SSEP(8), lam=[0, 10]))
for _ in range(2):
    with capture_output() as cell:
        shown = shell.display_formatter.format(plot)[0]
    scripts = "".join(each.data.get("application/javascript", "") for each in cell.outputs)
    assert "cdn.bokeh.org" in scripts and "Bokeh" in shown["text/html"]
assert enabled
"""


def test_each_output_loads_bokeh():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
