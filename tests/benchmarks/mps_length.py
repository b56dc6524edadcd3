"""The open East model at L = 400 around its transition, and the time of a sweep against L.

Times are CPU seconds on one thread. The memory is the peak of the whole process.
"""

import resource
import sys
import time

import numpy as np
from harness import store

import ssepld
from ssepld.compiled.blas import one_thread
from ssepld.theory.mps.chain import chain_of
from ssepld.theory.mps.operator import Operator
from ssepld.theory.mps.state import Effort, State

L, C = 400, 0.5
BIASES = {"active": 0.00034, "inactive": 0.00036}
BOND, LENGTHS = 16, (50, 100, 200, 400, 800)


def point(model, phase, s):
    began = time.process_time()
    found = ssepld.exact(model, s=s, progress=False, max_time=1800)
    row = {"phase": phase, "s": s, "seconds": time.process_time() - began}
    row |= {name: float(value) for name, value in found.items()}
    print(row, flush=True)
    return row


def sweep_seconds(n_sites):
    chain = chain_of(ssepld.East(n_sites, C, "open"))
    state = State(Operator(chain.jumps, chain.sector.layers, -0.1), np.zeros((n_sites, 2)))
    seconds = []
    for _ in range(5):
        began = time.process_time()
        state.sweep(Effort(BOND, 0.0, 6), lambda: None)
        seconds.append(time.process_time() - began)
    return min(seconds[2:])  # by then the bond is full


if __name__ == "__main__":
    ssepld.exact(ssepld.East(6, C, "open"), s=0.1, method="mps")
    model = ssepld.East(L, C, "open")
    model.dynamics_names  # noqa: B018  (compiles its rules)
    rows = [point(model, *each) for each in BIASES.items()]
    # The transition is where the two branches of ψ cross.
    heights = [row["psi"] + row["s"] * row["mean_rate"] for row in rows]
    crossing = (heights[0] - heights[1]) / (rows[0]["mean_rate"] - rows[1]["mean_rate"])
    rows.insert(1, point(model, "transition", round(crossing, 9)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    with one_thread():
        seconds = [sweep_seconds(n_sites) for n_sites in LENGTHS]
    growth = {"bond": BOND, "lengths": LENGTHS, "seconds": seconds}
    growth["exponent"] = np.polyfit(np.log(LENGTHS), np.log(seconds), 1)[0]
    store("mps_length", {"L": L, "c": C, "points": rows, "peak_megabytes": peak, "sweeps": growth})
