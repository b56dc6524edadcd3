"""Do the errors of matrix product states cover the truth, on models drawn afresh?

Chains of 10 to 14 sites are held against diagonalisation, and chains of 50 to 200 against closed
forms. The tolerance is loose enough to hold a short chain's bond low, so that it truncates.

    python tests/benchmarks/mps_calibration.py [number of cases] [seed]
"""

import sys
import time
import warnings

import numpy as np
from harness import store
from mps_support import LONG, SHORT, mean_rate

import ssepld
from ssepld.errors import SolverError
from ssepld.theory.mps.chain import chain_of
from ssepld.theory.mps.ladder import Goal
from ssepld.theory.mps.solver import solve_at

RTOL, MAX_TIME = 1e-4, 120
#: One case in so many is a long chain.
LONG_EVERY = 5
NAMES = ("psi", "mean_rate")


def truncates(model, s):
    """Say whether the state that gives the answer lost more than rounding to its bond."""
    solution = solve_at(chain_of(model), s, Goal(RTOL), [], MAX_TIME, lambda: None)
    return bool(solution.rungs[-1].truncation > 1e-14)


def case(index, seed):
    turn, place = divmod(index, LONG_EVERY)
    is_long = place == LONG_EVERY - 1
    families = [(kind, f) for kind, each in (LONG if is_long else SHORT).items() for f in each]
    kind, family = families[(turn if is_long else index - turn) % len(families)]
    model, s, *closed_form = family(np.random.default_rng([seed, index]))
    row = {"kind": kind, "model": model.name, "L": model.L, "s": s}
    if closed_form:
        truth = {"psi": closed_form[0](s), "mean_rate": mean_rate(closed_form[0], s)}
    else:
        truth = ssepld.exact(model, s=s, method="diagonalisation")
    began = time.process_time()
    try:
        found = ssepld.exact(model, s=s, method="mps", rtol=RTOL, max_time=MAX_TIME, progress=False)
    except SolverError as error:
        return row | {"refused": str(error)}
    row |= {"seconds": round(time.process_time() - began, 2), "bond": int(found.bond)}
    if not closed_form:
        row["truncated"] = truncates(model, s)
    for name in (*NAMES, "variance_rate"):
        if name in truth and np.isfinite(found[name] - truth[name]):  # either may lack a variance
            row[f"z_{name}"] = round(float((found[name] - truth[name]) / found[f"{name}_err"]), 3)
    return row


if __name__ == "__main__":
    n_cases, seed = (*map(int, sys.argv[1:]), *(150, 20261225)[len(sys.argv) - 1 :])
    warnings.simplefilter("ignore")
    rows = []
    for index in range(n_cases):
        rows.append(case(index, seed))
        print(index, rows[-1], flush=True)
    answered = [row for row in rows if "refused" not in row]
    short = [row for row in answered if row["L"] < 50]
    figures = {"n_cases": len(rows), "n_answered": len(answered), "seed": seed, "rtol": RTOL}
    figures |= {"n_short": len(short), "n_short_truncated": sum(x["truncated"] for x in short)}
    figures["median_seconds"] = np.median([row["seconds"] for row in answered])
    for name in (*NAMES, "variance_rate"):
        z = np.abs([row[f"z_{name}"] for row in answered if f"z_{name}" in row])
        figures[name] = {"n": len(z), "covered": np.mean(z <= 1), "worst": z.max()}
    store("mps_calibration", figures | {"cases": rows})
