"""The double well on one core: plain steps against C++, and the cost of 1%. Under a minute.

The cost of 1% is the CPU time in which the root mean square error of one run's mean rate, bias
included, falls to 1%. Each size is tried with 16 runs, from the cheapest up.
"""

import subprocess
import tempfile
import time
from pathlib import Path

import harness  # isort: skip
import diffusion_zoo as zoo
import numpy as np

import ssepld

WALKERS, STEPS, STEP = 4096, 2000, 0.01
RUNS, BUDGET = 16, 8.0


def steps_against_cpp(folder):
    """Alternate the two, and keep the best of each. Ours is a whole `run`, selection included."""
    program, model = Path(folder) / "euler_loop", zoo.double_well(0.05, 0.3, step=STEP)
    source = harness.HERE / "euler_loop.cpp"
    subprocess.run(["g++", "-O3", "-march=native", "-o", program, source], check=True)
    call = {"n_clones": WALKERS, "t_obs": STEPS * STEP, "dt": 1, "n_lines": 0, "threads": 1}
    theirs, ours = [], []
    for _ in range(8):
        printed = subprocess.check_output([program, *map(str, (WALKERS, STEPS, STEP))], text=True)
        their_rate, seconds = map(float, printed.split())
        result, _, cpu = harness.cpu_timed(ssepld.run, model, s=0, **call)
        theirs.append(seconds)
        ours.append(cpu)
    assert abs(their_rate - float(result.mean_rate[0])) < 0.01
    cpp, own = (1e9 * min(each) / (WALKERS * STEPS) for each in (theirs, ours))
    return {"cpp_ns": cpp, "ssepld_ns": own, "ratio": cpp / own}


def cost_of_one_percent(model, s, rate, dynamics):
    """Give the cheapest size that reaches 1%, or else the best that the budget allowed."""
    call = {"s": s, "dynamics": dynamics, "n_lines": 0, "threads": 1}
    setup = harness.cpu_timed(ssepld.run, model, n_clones=1, t_obs=1, **call)[2]
    sizes = [(n, t) for n in (16, 128, 1024, 8192) for t in (125, 500, 2000, 8000)]
    tried, began = [], time.process_time()
    for n, t_obs in sorted(sizes, key=lambda size: (size[0] + 500) * size[1]):
        result, _, cpu = harness.cpu_timed(
            ssepld.run, model, n_clones=n, t_obs=t_obs, n_runs=RUNS, **call
        )
        error = float(np.sqrt(((result.mean_rate / rate - 1) ** 2).mean()))
        tried.append({"n_clones": n, "t_obs": t_obs, "error": error, "seconds": cpu / RUNS})
        if error <= 0.01 or time.process_time() - began > BUDGET / 2:
            break
    best = min(tried, key=lambda row: row["error"])
    return best | {
        "dynamics": dynamics,
        "s": s,
        "reached": best["error"] <= 0.01,
        "setup_seconds": setup,
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        figures = steps_against_cpp(folder)
    well = zoo.double_well(0.05, 0.3)
    ssepld.run(well, s=1, n_clones=1, t_obs=1, dynamics="steered", progress=False)  # to compile
    figures["one_percent"] = [
        cost_of_one_percent(well, s, float(ssepld.exact(well, s=s).mean_rate), dynamics)
        for s in (-0.2, -20)
        for dynamics in ("heun", "steered")
    ]
    harness.store("diffusion_speed", figures)
