"""Do the error bars of `tail` hold? Random cases against exact values.

About 4 minutes, on one thread. Arguments: the seed from which the cases are drawn, and their
number. Only the defaults are stored. After tuning on any seed, change the default to an unused one.

Each case is one value, on a random side and at a random depth. The time that it is allowed is CPU
time, so other work on the machine changes no outcome.
"""

import math
import sys
import time
import warnings

import harness  # isort: skip
import numpy as np
import tail_support
from scipy import optimize, stats

import ssepld
from ssepld.errors import SolverError
from ssepld.tails import search

SEED, N_CASES, RTOL, MAX_TIME = 4100, 72, 0.1, 12
#: Values lie so many widths from the mean, unless that is impossible or deeper than this.
WIDTHS, DEEPEST = (2.0, 14.0), -60


def between(rng, low, high):
    return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.3g}")


def beyond(rng, sign, mean, width, log10_p, unit=0.0):
    """Draw a value, and bring it nearer to the mean until it has a chance that is known."""
    distance = rng.uniform(*WIDTHS) * width
    for _ in range(30):
        value = mean + sign * distance
        value = unit * round(value / unit) if unit else float(f"{value:.5g}")
        if (truth := log10_p(value)) > DEEPEST:
            return value, truth
        distance *= 0.85
    raise RuntimeError("no value has a chance")


def by_exact_tail(rng, model, t_obs, unit=0.0, moments=None):
    side = rng.choice(["above", "below"])

    def log10_p(value):
        try:
            return float(ssepld.theory.exact_tail(model, t_obs, **{side: value}).log10_probability)
        except SolverError:
            return -math.inf

    if moments is None:
        known = ssepld.exact(model, s=0, t_obs=t_obs)
        moments = t_obs * float(known.mean_rate), math.sqrt(t_obs * float(known.variance_rate))
    sign = 1 if side == "above" else -1
    return model, t_obs, side, *beyond(rng, sign, *moments, log10_p, unit)


def random_rates(rng, n):
    rates = np.exp(rng.normal(size=(n, n))) * (rng.random((n, n)) < 3 / n)
    return (rates + np.roll(np.eye(n), 1, axis=1) / 2) * (1 - np.eye(n))


def chain_current(rng):
    rates, unit = random_rates(rng, n := rng.integers(3, 25)), rng.choice([1, 0.1, 2.5])
    jumps = unit * rng.integers(-1, 3, (n, n)) * (rates > 0)
    model = ssepld.MarkovChain(rates, jumps, initial=0 if rng.random() < 0.5 else None)
    return by_exact_tail(rng, model, between(rng, 0.2, 30), unit)


def chain_occupation(rng):
    n, scale = rng.integers(2, 7), between(rng, 1e-3, 1e3)
    state = rng.permutation(np.resize(rng.normal(size=3), n))
    model = ssepld.MarkovChain(random_rates(rng, n) / scale, state=state)
    return by_exact_tail(rng, model, between(rng, 0.3, 8) * scale)


def discrete_chain(rng):
    weights = random_rates(rng, n := rng.integers(2, 12)) + np.diag(rng.uniform(0, 5, n))
    steps = weights / weights.sum(axis=1, keepdims=True)
    model = ssepld.DiscreteChain(steps, state=rng.permutation(np.arange(n) % 3))
    return by_exact_tail(rng, model, round(between(rng, 10, 600)), 1)


def arrival(rng):
    """A walk against a drift, whose far end absorbs it. A is the arrival, or the time there."""
    n, t_obs = rng.integers(2, 30), between(rng, 0.05, 5)
    rates = np.diag(np.exp(rng.normal(-1, 1, n)), 1) + np.diag([*rng.uniform(0, 3, n - 1), 0], -1)
    if rng.random() < 0.5:
        model = ssepld.MarkovChain(rates, (rates > 0) * (np.arange(n + 1) == n), initial=0)
        value = 1
    else:
        model = ssepld.MarkovChain(rates, state=np.arange(n + 1) == n, initial=0)
        value = rng.uniform(0, 0.8) * t_obs
    truth = float(ssepld.theory.exact_tail(model, t_obs, value).log10_probability)
    return model, t_obs, "above", value, truth


def ssep(rng):
    L = rng.choice([6, 9, 14, 15, 16])  # from 13 sites on, the guide is a fitted one
    return by_exact_tail(rng, ssepld.SSEP(L), between(rng, 1, 30), 1)


def lattice(rng):
    c = rng.uniform(0.2, 0.6)
    model = (ssepld.East(11, c), ssepld.FA(11, c), ssepld.ASEP(14, 6), ssepld.East(7, c))
    return by_exact_tail(rng, model[rng.integers(4)], between(rng, 1, 30), 1)


def reactions(rng):
    k, kind = between(rng, 1, 10), rng.integers(3)
    if kind == 0:
        made = {"M -> M + P": 1}
        network = {"0 -> M": k / 3, "M -> M + P": 2, "M -> 0": 1, "P -> 0": 0.5}
        model = ssepld.Reactions(network, {"M": 1}, made)
    elif kind == 1:
        model = ssepld.Reactions({"0 -> X": k, "X -> 0": 1}, {"X": round(k)})
    else:
        model = ssepld.Reactions({"0 -> X": k, "2 X -> 0": 0.2}, {"X": 3}, {"2 X -> 0": 1})
    t_obs = between(rng, 1, 10)
    totals = ssepld.run(model, s=0, t_obs=t_obs, n_clones=64, seed=1, progress=False).line_total
    return by_exact_tail(rng, model, t_obs, 1, (float(totals.mean()), float(totals.std())))


def from_log_z(rng, log_z, sign, strongest):
    """Draw a value of a smooth A. No bias beyond ``strongest`` is needed, or has a finite Z."""
    ends = [log_z(complex(theta)).real for theta in (-1e-3, 0, 1e-3)]
    mean, width = (ends[2] - ends[0]) / 2e-3, math.sqrt(np.diff(ends, 2)[0]) / 1e-3

    def log10_p(value):
        slope = (log_z(complex(sign * strongest)) - log_z(complex(0.99 * sign * strongest))).real
        if sign * value > slope / (0.01 * strongest):
            return -math.inf
        return tail_support.inverted(log_z, value, (sign * 1e-3, sign * strongest)) / math.log(10)

    return "above" if sign > 0 else "below", *beyond(rng, sign, mean, width, log10_p)


def linear_diffusion(rng):
    friction, start = between(rng, 0.5, 3), rng.normal()

    def drift(x):
        return x[1], -x[0] - friction * x[1]

    if rng.random() < 0.5:
        model = ssepld.Diffusion(drift, (0, 1), [start, 0], lambda x: x[0])
    else:
        model = ssepld.Diffusion(lambda x: -friction * x, 1, start, lambda x: x)
    t_obs, side = between(rng, 0.3, 30), rng.choice(["above", "below"])
    sign, wanted = 1 if side == "above" else -1, -between(rng, 2, 40)

    def log10_p(value):
        return float(ssepld.theory.exact_tail(model, t_obs, **{side: value}).log10_probability)

    value = sign * optimize.brentq(lambda x: log10_p(sign * x) - wanted, -1e3, 1e3)
    return model, t_obs, side, value, log10_p(value)


def squared_area(rng):
    model, t_obs = ssepld.Diffusion(lambda x: -x, 1, 0, lambda x: x * x), between(rng, 2, 20)
    log_z, divergence = tail_support.squared_area(t_obs)
    side = (1, 0.999 * divergence) if rng.random() < 0.6 else (-1, 40)
    return model, t_obs, *from_log_z(rng, log_z, *side)


def ring_diffusion(rng):
    force, depth, noise = rng.uniform(0, 2), rng.uniform(0.3, 1.5), rng.uniform(0.8, 1.3)
    model = ssepld.Diffusion(
        lambda x: force - depth * math.sin(x), noise, 0, current=1, period=2 * math.pi
    )
    log_z = tail_support.ring_distance(force, depth, noise, t_obs := between(rng, 2, 20))
    return model, t_obs, *from_log_z(rng, log_z, rng.choice([-1, 1]), 5)


def simulator(rng):
    n, kind, p = round(between(rng, 20, 200)), rng.integers(3), rng.uniform(0.2, 0.7)

    def memory(state, dt, rng):
        state[0] = p * state[0] + rng.normal()
        return state[0]

    def coin(state, dt, rng):
        return 1.0 * (rng.random() < p)

    def waiting(state, dt, rng):
        return rng.exponential()

    width = math.sqrt((((1 - p ** np.arange(1, n + 1)) / (1 - p)) ** 2).sum())
    law = (stats.norm(0, width), stats.binom(n, p), stats.gamma(n))[kind]
    side, unit = rng.choice(["above", "below"]), 1 * (kind == 1)

    def log10_p(value):
        return (law.logsf(value - unit) if side == "above" else law.logcdf(value)) / math.log(10)

    drawn = beyond(rng, 1 if side == "above" else -1, law.mean(), law.std(), log10_p, unit)
    return ssepld.Simulator(lambda rng: 0.0, (memory, coin, waiting)[kind]), n, side, *drawn


FAMILIES = [
    *(chain_current, chain_occupation, discrete_chain, arrival, ssep, lattice, reactions),
    *(linear_diffusion, squared_area, ring_diffusion, simulator, reactions),
]


def score(seed, index):
    family = FAMILIES[index % len(FAMILIES)]
    with warnings.catch_warnings(action="ignore"):
        model, t_obs, side, value, truth = family(np.random.default_rng([seed, index]))
    options = {"rtol": RTOL, "max_time": MAX_TIME, "threads": 1, "progress": False}
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        found = ssepld.tail(model, t_obs, **{side: value}, seed=seed + index, **options)
    ratio, error = 10 ** (found.log10_probability - truth), found.log10_probability_err
    row = {"family": family.__name__.replace("_", " "), "model": repr(model), "t_obs": t_obs}
    row |= {str(side): float(value), "log10_exact": round(truth, 3), "guide": found.guide}
    row |= {"converged": bool(found.converged), "seconds": round(float(found.seconds), 1)}
    z = float((1 - 1 / ratio) / (error * math.log(10)))
    row["z"] = round(z, 2) if math.isfinite(z) else None
    return row | ({} if found.converged else {"warning": str(heard[-1].message)})


def coverage(rows):
    z = np.array([row["z"] for row in rows if row["z"] is not None])
    spread = {"worst": abs(z).max(), "mean_z": z.mean(), "spread_z": z.std()}
    return {"n_cases": len(z), "within_two": np.mean(abs(z) <= 2), **spread}


if __name__ == "__main__":
    search.working_time = time.process_time
    seed, n_cases = map(int, sys.argv[1:] or (SEED, N_CASES))
    rows = []
    for index in range(n_cases):
        rows.append(score(seed, index))
        print(index, rows[-1], flush=True)
    converged = [row for row in rows if row["converged"]]
    figures = {"n_cases": len(rows), "seed": seed, "rtol": RTOL, "max_time": MAX_TIME}
    figures["median_seconds"] = np.median([row["seconds"] for row in rows])
    figures["deepest"] = min(row["log10_exact"] for row in converged)
    figures["converged"] = coverage(converged)
    figures["not_listed"] = coverage([row for row in converged if row["guide"] != "look-ahead"])
    print(figures)
    if not sys.argv[1:]:
        harness.store("tail_calibration", figures | {"cases": rows})
