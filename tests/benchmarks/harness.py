"""What every benchmark needs: the C++ baseline, a clock, and a place for its figures."""

import functools
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numba
import numpy as np
from llvmlite import binding

import ssepld

HERE = Path(__file__).parent
RESULTS = HERE.parents[1] / "book" / "data" / "benchmarks"
sys.path.append(str(HERE.parent))  # for the tests' models and reference values


@functools.cache
def _built_baseline():
    folder = tempfile.TemporaryDirectory()
    program = Path(folder.name) / "paper_method"
    source = HERE / "paper_method.cpp"
    subprocess.run(["g++", "-O3", "-march=native", "-o", program, source], check=True)
    return program, folder


def baseline(L, lam, n_clones, t_obs, dt=10):
    """Run the paper's method in C++ on one core; give its φ, k and seconds."""
    command = [_built_baseline()[0], *map(str, (L, lam, int(n_clones), t_obs, dt))]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return tuple(map(float, output.split()))


def timed(function, *args, **kwargs):
    """Call a function; give its result and the seconds that it took."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def cpu_timed(function, *args, **kwargs):
    """Call an entry point quietly; give its result, its seconds and its CPU seconds."""
    start = time.process_time()
    result, seconds = timed(function, *args, **{"seed": 1, "progress": False} | kwargs)
    return result, seconds, time.process_time() - start


def hardware():
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{name[1] if name else platform.processor()} ({binding.get_host_cpu_name()}), "
        f"{os.cpu_count()} cores, Python {platform.python_version()}, Numba {numba.__version__}"
    )


def store(name, figures):
    """Print a benchmark's figures, and keep them where the book reads them."""
    record = {"command": f"python tests/benchmarks/{name}.py", "hardware": hardware(), **figures}
    text = json.dumps(record, indent=1, ensure_ascii=False, default=float)
    RESULTS.mkdir(parents=True, exist_ok=True)
    (RESULTS / f"{name}.json").write_text(text + "\n", encoding="utf-8")
    print(text if len(text) < 5000 else text[:5000] + " ...")


def score(model, s, exact, rtol, max_time, seed, **more):
    """Estimate once, and give its distance from each exact value in its own errors."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        best = ssepld.estimate(
            model, s=s, rtol=rtol, max_time=max_time, seed=seed, progress=False, **more
        )
    row = {"model": repr(model), "s": s, "converged": bool(best.converged)}
    row["seconds"] = round(float(best.seconds), 1)
    for name, value in exact.items():
        row[f"z_{name}"] = round(float((best[name] - value) / best[f"{name}_err"]), 2)
    return best, row | ({"warning": str(heard[0].message)} if heard else {})


def calibrate(cases, names, rtol, max_time, seed):
    """Hold `estimate` against `exact` on cases of (labels, model, s), and sum up."""
    rows, unsolved = [], []
    for index, (labels, model, s) in enumerate(cases):
        try:
            with warnings.catch_warnings(action="ignore"):
                exact = ssepld.exact(model, s=s)
        except ssepld.errors.SolverError:
            unsolved.append(f"{model!r}, s={s}")
            continue
        truth = {name: float(exact[name]) for name in names}
        rows.append(labels | score(model, s, truth, rtol, max_time, seed + index)[1])
        print(index, rows[-1], flush=True)
    return summary(rows, unsolved, names, rtol, max_time, seed)


def summary(rows, unsolved, names, rtol, max_time, seed):
    """Sum up rows from `score`."""
    converged = [row for row in rows if row["converged"]]
    figures = {"n_cases": len(rows), "n_converged": len(converged), "seed": seed}
    figures |= {"rtol": rtol, "max_time": max_time, "without_exact_value": unsolved}
    figures["median_seconds"] = np.median([row["seconds"] for row in rows])
    for name in names:
        z = np.array([row[f"z_{name}"] for row in converged])
        figures[name] = {"within_two": np.mean(abs(z) <= 2), "worst": abs(z).max()}
        figures[name] |= {"mean_z": z.mean(), "spread_z": z.std()}
    print(figures)
    return figures | {"cases": rows}
