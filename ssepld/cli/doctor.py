"""``ssepld doctor``: try each thing that ssepld depends on, and name the fix for what is broken."""

from __future__ import annotations

import argparse
import importlib
import importlib.util
import os
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ssepld
from ssepld.errors import ClusterError

#: A verdict, and what was found. Only "broken" makes the command fail.
Finding = tuple[str, str]

_TRIAL = {"lam": 5, "n_clones": 101, "t_obs": 20, "seed": 1, "n_lines": 0, "progress": False}
_UNITS = {"avx512f": "AVX-512", "avx2": "AVX2", "neon": "NEON"}
_EXTENSIONS = {
    "@jupyter-widgets/jupyterlab-manager": "jupyterlab_widgets",
    "@bokeh/jupyter_bokeh": "jupyter_bokeh",
}


def register(commands: Any) -> None:
    summary = "Check Numba, the CPU, MPI and the widgets. Exits with 1 if one is broken."
    commands.add_parser("doctor", help=summary, description=summary).set_defaults(action=_doctor)


def _check_numba() -> Finding:
    import numba

    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return "broken", "Compilation is switched off. Unset NUMBA_DISABLE_JIT."
    ssepld.run(ssepld.SSEP(8), **_TRIAL)
    return "ok", f"Version {numba.__version__} compiles and runs the kernels."


def _check_cpu() -> Finding:
    from llvmlite import binding

    features = dict(binding.get_host_cpu_features())
    features["neon"] = platform.machine().lower() in ("arm64", "aarch64")
    best = next((name for feature, name in _UNITS.items() if features.get(feature)), None)
    if best is None:
        return "slow", (
            "There is no AVX2, AVX-512 or NEON, so the SSEP runs several times slower. In a "
            "virtual machine, pass the host's CPU type through."
        )
    settings = ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "NUMBA_ENABLE_AVX")
    if overrides := [name for name in settings if name in os.environ]:
        return "slow", f"Numba may not use this CPU's {best}. Unset {' and '.join(overrides)}."
    return "ok", f"{binding.get_host_cpu_name()}, with {best}."


def _check_mpi() -> Finding:
    from ssepld.parallel.launch import INSTALL

    if platform.system() == "Windows":
        return "absent", "Only clusters need it. On Windows, start them in WSL, or attach to one."
    if not any(map(importlib.util.find_spec, ("mpi4py", "ipyparallel"))):
        return "absent", f"Only clusters need it. {INSTALL}"
    try:
        with ssepld.Cluster(n=2, spread=True) as engines:
            shared = ssepld.run(ssepld.SSEP(8), **_TRIAL, cluster=engines)
    except ClusterError as error:
        return "broken", str(error).replace("Try `ssepld doctor`.", INSTALL)
    if not shared.psi.equals(ssepld.run(ssepld.SSEP(8), **_TRIAL).psi):
        return "broken", f"Two engines do not give the result of one process. {INSTALL}"
    return "ok", "Two engines share a population, and give the result of one process."


def _check_widgets() -> Finding:
    from jupyter_core.paths import jupyter_path

    for package in ("ipywidgets", "bokeh", "holoviews", "jupyter_bokeh", "jupyterlab"):
        importlib.import_module(package)
    folders = [Path(folder) for folder in jupyter_path("labextensions")]
    for extension, package in _EXTENSIONS.items():
        if not any((folder / extension / "package.json").is_file() for folder in folders):
            return "broken", (
                f"JupyterLab lacks the extension {extension}. Run `pip install --force-reinstall "
                f"--no-deps {package}`, and restart JupyterLab."
            )
    return "ok", "The packages load, and JupyterLab has their extensions."


#: Each check, and the packages to reinstall if it raises.
_CHECKS: dict[str, tuple[Callable[[], Finding], str]] = {
    "Numba": (_check_numba, "numba llvmlite"),
    "CPU": (_check_cpu, "numba llvmlite"),
    "MPI": (_check_mpi, "mpi4py ipyparallel"),
    "Widgets": (_check_widgets, "ipywidgets bokeh holoviews jupyter_bokeh jupyterlab"),
}


def _doctor(options: argparse.Namespace) -> int:
    print(f"ssepld {ssepld.__version__}, Python {platform.python_version()}, {platform.system()}")
    verdicts: dict[str, str] = {}
    for name, (check, packages) in _CHECKS.items():
        try:
            if name == "MPI" and verdicts["Numba"] != "ok":
                verdicts[name], text = "untried", "Mend Numba first."
            else:
                verdicts[name], text = check()
        except Exception as error:
            verdicts[name] = "broken"
            remedy = f"Run `pip install --force-reinstall {packages}`."
            text = f"{type(error).__name__}: {error}. {remedy}"
        print(f"{name:<8} {verdicts[name]:<8} {text}".replace("\n", "\n" + " " * 18), flush=True)
    return int("broken" in verdicts.values())
