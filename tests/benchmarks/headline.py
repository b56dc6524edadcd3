"""`estimate` at the paper's hardest point and beyond it, and error against CPU time. 10 minutes.

Each row has a fresh process, so that it fits its own guide and its memory is its own.
"""

import json
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
from harness import baseline, cpu_timed, store

import ssepld
from ssepld.errors import CollapseWarning

EXACT = float(ssepld.exact(ssepld.SSEP(80), 50).k)
#: Ring lengths, with the tolerance of each.
ROWS = {80: 0.001, 200: 0.01, 1000: 0.01}
MAX_TIME = 240


def unit():
    """Give the baseline's seconds for one clone and interval at L=80."""
    return baseline(80, 50, 1000, 1000)[2] / 1e5


def estimate(L, lam):
    model, rtol = ssepld.SSEP(L), ROWS[L]
    for sites in (L, L // 3, L // 9):  # compiles for the ring and for its rehearsals
        ssepld.run(ssepld.SSEP(sites, 2), s=2, n_clones=4, t_obs=1, dynamics="steered", seed=1)
    ssepld.estimate(ssepld.SSEP(12), 28, 0.5, progress=False)
    before = unit()
    best, seconds, cpu = cpu_timed(ssepld.estimate, model, lam, rtol, max_time=MAX_TIME)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    units, exact = 2 * cpu / (before + unit()), float(ssepld.exact(model, lam).k)
    row = {name: best[name].item() for name in ("L", "lam", "k", "k_err", "converged", "n_clones")}
    row |= {"rtol": rtol, "exact": exact, "relative_error": row["k"] / exact - 1}
    return row | {"seconds": seconds, "cpu_seconds": cpu, "units": units, "megabytes": megabytes}


def in_a_fresh_process(L, lam):
    command = [sys.executable, __file__, str(L), str(lam)]
    row = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    print(row, flush=True)
    return row


def point(method, n_clones, k, cpu_seconds):
    """Give the root-mean-square error of one run, and the CPU time of one run."""
    error = np.sqrt(np.mean((np.array(k) / EXACT - 1) ** 2))
    sizes = {"n_clones": n_clones, "n_runs": len(k)}
    return {"method": method, **sizes, "error": error, "cpu_seconds": cpu_seconds / len(k)}


def error_against_time():
    """Single runs of t_obs=10⁴ for the paper's estimator; the whole search for `estimate`."""
    points, model = [], ssepld.SSEP(80)
    for n in (100, 300, 1000, 3000):  # the baseline's seed is fixed, so it has one run each
        _, k, seconds = baseline(80, 50, n, 1e4)
        points.append(point("baseline", n, [k], seconds))
    for n, n_runs in ((100, 8), (1000, 8), (10_000, 4), (100_000, 2)):
        result, _, cpu = cpu_timed(ssepld.run, model, 50, n_clones=n, n_runs=n_runs, n_lines=0)
        points.append(point("plain", n, result.k.values, cpu))
    for n in (100, 1000):
        options = {"n_clones": n, "n_runs": 8, "n_lines": 0, "guide": "auto"}
        result, _, cpu = cpu_timed(ssepld.run, model, 50, **options)
        points.append(point("guided", n, result.k.values, cpu))
    start = time.process_time()
    results = [ssepld.estimate(model, 50, 0.01, seed=seed, progress=False) for seed in (2, 3, 4, 5)]
    k, n = [float(best.k) for best in results], int(results[0].n_clones)
    return [*points, point("estimate", n, k, time.process_time() - start)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", CollapseWarning)
    if sys.argv[1:]:
        print(json.dumps(estimate(*map(int, sys.argv[1:]))))
    else:
        rows = [in_a_fresh_process(L, lam) for lam in (50, 20, -50) for L in ROWS]
        # The paper has ten runs of 10⁶ clones and 1,000 intervals.
        figures = {
            "rows": rows,
            "baseline_cpu_seconds": 1e10 * unit(),
            "ratio": 1e10 / rows[0]["units"],
        }
        store("headline", figures | {"error_against_time": error_against_time()})
