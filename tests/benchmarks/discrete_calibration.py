"""Do the error bars of `estimate` hold in discrete time? Random chains against `exact`.

A few minutes. Arguments: the seed from which the cases are drawn, and their number. Only the
defaults are stored. After tuning the search on any seed, change the default to an unused one.
"""

import sys

import harness
import numpy as np

from ssepld.models.chain import DiscreteChain

SEED, N_CASES, RTOL, MAX_TIME = 5000, 24, 0.02, 60
FAMILIES = ["dense", "wells", "periodic", "driven", "clusters", "queue"]


def by_rows(weights):
    return weights / weights.sum(axis=1, keepdims=True)


def draw(rng, family):
    """Give a chain, and the least and the greatest size of its bias."""
    n = int(10 ** rng.uniform(0.7, 2))
    x, forward = np.linspace(-1.3, 1.3, n), np.roll(np.eye(n), 1, axis=1)
    match family:
        case "dense":
            probabilities = by_rows(rng.random((n, n)) ** 6)
            return {"probabilities": probabilities, "jumps": rng.exponential(size=(n, n))}, 0.05, 2
        case "wells":  # Metropolis steps over a barrier of 4 to 12 kT
            rise = np.diff(rng.uniform(4, 12) * (x**2 - 1) ** 2 + rng.uniform(-1, 1) * x)
            up, down = (np.minimum(1, np.exp(sign * rise)) / 2 for sign in (-1, 1))
            moves = np.diag(up, 1) + np.diag(down, -1)
            return {"probabilities": moves + np.diag(1 - moves.sum(1)), "state": x + 2}, 0.002, 0.3
        case "periodic":
            phase = np.arange(n) % (period := rng.integers(2, 6))
            allowed = phase == (phase[:, None] + 1) % period
            probabilities = by_rows(allowed * rng.random((n, n)) ** 4)
            return {"probabilities": probabilities, "state": rng.exponential(size=n)}, 0.05, 2
        case "driven":  # a disordered ring, and its current
            ahead, back, rest = rng.uniform([0.5, 0, 0], [1, 0.2, 1], (n, 3)).T[:, :, None]
            probabilities = by_rows(ahead * forward + back * forward.T + rest * np.eye(n))
            return {"probabilities": probabilities, "jumps": forward - forward.T}, 0.02, 0.7
        case "clusters":  # sets of states that hardly exchange, each with its own laziness
            cluster = np.arange(n) % rng.integers(2, 4)
            leak = np.where(cluster == cluster[:, None], 1, 10 ** rng.uniform(-7, -3))
            rest = rng.uniform(0, 0.8, 3)[cluster, None]
            moves = by_rows(leak * rng.random((n, n)))
            return {"probabilities": (1 - rest) * moves + rest * np.eye(n)}, 0.02, 1
        case "queue":
            arrival, service = rng.uniform(0.1, 0.45, 2)
            moves = arrival * np.eye(n, k=1) + service * np.eye(n, k=-1)
            probabilities = moves + np.diag(1 - moves.sum(1))
            return {"probabilities": probabilities, "state": 1 + np.arange(n) / n}, 0.01, 1


def case(seed, index):
    rng, family = np.random.default_rng([seed, index]), FAMILIES[index % len(FAMILIES)]
    arguments, least, greatest = draw(rng, family)
    s = rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(least), np.log(greatest)))
    return {"family": family}, DiscreteChain(**arguments), float(f"{s:.3g}")


if __name__ == "__main__":
    seed, n_cases = map(int, sys.argv[1:] or (SEED, N_CASES))
    cases = (case(seed, index) for index in range(n_cases))
    figures = harness.calibrate(cases, ("psi", "mean_rate"), RTOL, MAX_TIME, seed)
    if not sys.argv[1:]:
        harness.store("discrete_calibration", figures)
