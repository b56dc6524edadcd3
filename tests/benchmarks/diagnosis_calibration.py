"""Is a guided or steered run that passes `diagnose` right? Random cases against exact values.

About 15 minutes. Arguments: the seed from which the cases are drawn, and their number. Only the
defaults are stored. After tuning the diagnosis on any seed, change the default to an unused one.
"""

import sys
import warnings

import general_calibration
import harness
import numpy as np
from count_zoo import cascade

import ssepld

SEED, N_CASES, N_RUNS, TOLERANCE = 5000, 160, 8, 0.03


def case(seed, index):
    """Give a family, a model, a bias, and the exact ψ and mean rate. Every third is of counts."""
    rng = np.random.default_rng([seed, index, 1])
    if index % 3:
        labels, model, s = general_calibration.case(seed, index - index // 3)
        exact = ssepld.exact(model, s=s)
        return labels["family"], model, s, (float(exact.psi), float(exact.mean_rate))
    n = rng.integers(1, 3, endpoint=True)
    births, deaths = (
        rng.uniform(1, 6 if n > 1 else 40, n),
        rng.uniform(0.25 + 0.2 * (n > 2), 1.5, n),
    )
    model, edge, truth = cascade(births.round(1), deaths.round(2))
    s = float(f"{edge * rng.choice([rng.uniform(0.03, 0.4), -rng.uniform(0.05, 1.5)]):.3g}")
    return "counts", model, s, truth(s)


def attempt(model, s, seed, index):
    """Run as a user might: with few clones or many, steered or only guided."""
    rng = np.random.default_rng([seed, index, 2])
    steered = rng.random() < 0.6
    how = {"dynamics": "steered"} if steered else {"guide": "auto"}
    n_clones = int(rng.choice([16, 32, 128] if steered else [100, 400]))
    t_obs = float(rng.choice([100, 200, 400]) * min(model.default_dt(0.0), 10))
    t_obs = max(t_obs, float(rng.choice([100, 200, 400])))
    call = {"n_clones": n_clones, "t_obs": t_obs, "n_runs": N_RUNS, "seed": seed + index}
    return ssepld.run(model, s=s, **how, **call, threads=1, progress=False)


def judge(result, truth):
    """Say whether it passes, and by how many tolerances plus three errors it is off at worst."""
    means, off = ssepld.analysis.summary(result), 0.0
    for name, value in zip(("psi", "mean_rate"), truth, strict=True):
        allowed = TOLERANCE * abs(value) + 3 * float(means[f"{name}_err"])
        off = max(off, abs(float(means[name]) - value) / allowed)
    return {"passed": ssepld.diagnose(result).ok, "off": round(off, 2)}


def results(seed, n_cases):
    for index in range(n_cases):
        try:
            family, model, s, truth = case(seed, index)
            result = attempt(model, s, seed, index)
        except ssepld.errors.SsepldError as error:
            print(index, "left out:", error)
            continue
        labels = {"family": family, "model": repr(model), "s": s, "dynamics": result.dynamics}
        yield labels | {"n_clones": int(result.n_clones)}, result, truth


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    seed, n_cases = map(int, sys.argv[1:] or (SEED, N_CASES))
    rows = [labels | judge(result, truth) for labels, result, truth in results(seed, n_cases)]
    passed, failed = ([row for row in rows if row["passed"] == ok] for ok in (True, False))
    figures = {"seed": seed, "n_cases": len(rows), "n_passed": len(passed)}
    figures["n_of_counts"] = sum(row["family"] == "counts" for row in rows)
    figures["passed_but_off"] = sum(row["off"] > 1 for row in passed)
    figures["failed_and_off"] = sum(row["off"] > 1 for row in failed)
    print(figures, *(row for row in passed if row["off"] > 1), sep="\n")
    if not sys.argv[1:]:
        harness.store("diagnosis_calibration", figures | {"cases": rows})
