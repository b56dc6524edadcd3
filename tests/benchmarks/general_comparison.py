"""`estimate` beside plain cloning, on three large models. About 4 minutes."""

import warnings

import harness
import model_zoo as zoo

import ssepld

#: The model, the bias, ψ if it is known, and the length of a plain run.
CASES = {
    "East, L = 100, c = 0.2": (ssepld.East(100, 0.2), 0.1, -0.0424270, 1000),
    "Open TASEP, L = 100": (ssepld.OpenASEP(100), -0.02, 0.00507701, 10_000),
    "South-East, 10 × 10, c = 0.5": (zoo.south_east(10, 0.5), 0.1, None, 1000),
}
N_RUNS = 4


def compare(model, s, truth, t_obs):
    ssepld.estimate(model, s=s, max_time=0.5, progress=False)  # compiles
    points = []
    for n_clones in (10, 100, 1000) if t_obs > 1000 else (100, 1000, 5000):
        sizes = {"n_clones": n_clones, "t_obs": t_obs, "n_runs": N_RUNS, "n_lines": 0}
        runs, _, cpu = harness.cpu_timed(ssepld.run, model, s=s, **sizes)
        found = {"psi": runs.psi.mean(), "psi_err": runs.psi.std(ddof=1) / N_RUNS**0.5}
        points.append({"method": "plain", **sizes, **found, "cpu_seconds": cpu})
    best, _, cpu = harness.cpu_timed(ssepld.estimate, model, s=s, rtol=0.02, max_time=60)
    found = {name: best[name].item() for name in ("n_clones", "psi", "psi_err", "converged")}
    points.append({"method": "estimate", **found, "cpu_seconds": cpu})
    return {"s": s, "truth": truth, "points": points}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cases = {name: compare(*case) for name, case in CASES.items()}
    harness.store("general_comparison", {"cases": cases})
