"""Do the errors of the variance, of `observe=` and of `mean_rate=` hold? Random cases.

About 5 minutes, on one thread and by the CPU's clock. Arguments: the seed from which the cases are
drawn, and their number. Only the defaults are stored. After tuning on any seed, change the default
to an unused one.

Every case observes its profile, of which one random entry is scored, and a function of the state.
Every third is asked for by its exact mean rate, in place of its bias.
"""

import sys
import time
import warnings

import harness  # isort: skip
import diffusion_zoo
import general_calibration
import numpy as np

import ssepld
from ssepld.estimation import search

SEED, N_CASES, RTOL, MAX_TIME = 8200, 72, 0.02, 30


def ripple(sites):
    """A function of any state, to which each entry adds something else."""
    phase = 0.0
    for site in range(len(sites)):
        phase += sites[site] * (1 + site % 3)
    return np.cos(0.7 * phase)


def listed(model, s):
    exact = ssepld.exact(model, s=s, observe="occupancy", method="diagonalisation")
    mean = ssepld.theory.exact_distributions(model, ripple, s=s).mean_ave
    return {name: exact[name].values for name in exact} | {"ripple_ave": float(mean)}


def gaussian(rng):
    """An Ornstein–Uhlenbeck process, biased by ∫x dt or by ∫x² dt. Both leave it Gaussian."""
    power, rate, noise = int(rng.integers(1, 3)), *rng.uniform(0.5, 2, 2)
    s = rng.uniform(-0.3, 2) * (rate / noise) ** 2
    model = diffusion_zoo.ornstein_uhlenbeck(power, rate, noise)
    mean = -s * (noise / rate) ** 2 * (power == 1)
    variance = noise**2 / 2 / np.sqrt(rate**2 + 2 * s * noise**2 * (power == 2))
    exact = ssepld.exact(model, s=s)
    truth = {"occupancy_ave": np.array([mean])}
    truth["ripple_ave"] = np.cos(0.7 * mean) * np.exp(-(0.7**2) * variance / 2)
    return model, s, {name: exact[name].values for name in exact} | truth


def case(seed, index):
    rng = np.random.default_rng([seed, index, 1])
    if index % 12 == 10:
        return "Gaussian", *gaussian(rng)
    if index % 12 == 11:
        model = ssepld.SSEP(L := int(rng.integers(8, 15)), int(rng.integers(2, L - 1)))
        s = rng.uniform(-30, 40) / L**2
        return "SSEP", model, s, listed(model, s)
    labels, model, s = general_calibration.case(seed, index - 2 * (index // 12))
    return labels["family"], model, s, listed(model, s)


def score(seed, index):
    family, model, s, truth = case(seed, index)
    rate, inverse = float(truth["mean_rate"]), index % 3 == 2
    best = ssepld.estimate(
        model,
        **({"mean_rate": rate} if inverse else {"s": s}),
        observe=["occupancy", ripple],
        rtol=RTOL,
        max_time=MAX_TIME,
        seed=seed + index,
        threads=1,
        progress=False,
    )
    truth |= {"s": s, "rate_function": -s * rate - truth["psi"]}
    names = ["variance_rate", "occupancy_ave", "ripple_ave", *["s", "rate_function"] * inverse]
    # Entries that the process hardly visits would pass by default.
    weights = np.abs(truth["occupancy_ave"]) + 1e-300
    site = np.random.default_rng([seed, index, 2]).choice(len(weights), p=weights / weights.sum())
    row = {"family": family, "model": repr(model), "s": float(f"{s:.3g}")}
    row |= {"converged": bool(best.converged), "seconds": round(float(best.seconds), 1)}
    for name in names:
        z = ((best[name].variable - truth[name]) / best[f"{name}_err"].variable).values
        row[f"z_{name}"] = round(float(z[site] if z.ndim else z), 2)
    relative = best.variance_rate_err / truth["variance_rate"]
    return row | {"variance_precision": round(float(relative), 3)}


def main(seed, n_cases):
    rows = []
    for index in range(n_cases):
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            try:
                rows.append(score(seed, index))
            except ssepld.errors.SolverError:
                continue
        rows[-1] |= {"warning": str(heard[-1].message)} if not rows[-1]["converged"] else {}
        print(index, rows[-1], flush=True)
    passed = [row for row in rows if row["converged"]]
    figures = {"n_cases": len(rows), "n_converged": len(passed), "seed": seed}
    figures |= {"rtol": RTOL, "max_time": MAX_TIME}
    figures["median_variance_precision"] = np.median([row["variance_precision"] for row in passed])
    for name in ("variance_rate", "occupancy_ave", "ripple_ave", "s", "rate_function"):
        z = np.array([row[f"z_{name}"] for row in passed if f"z_{name}" in row])
        figures[name] = {"n": len(z), "within_two": np.mean(abs(z) <= 2), "worst": abs(z).max()}
        figures[name] |= {"mean_z": z.mean(), "spread_z": z.std()}
    print(figures)
    return figures | {"cases": rows}


if __name__ == "__main__":
    search.working_time = time.process_time
    figures = main(*map(int, sys.argv[1:] or (SEED, N_CASES)))
    if not sys.argv[1:]:
        harness.store("averages_calibration", figures)
