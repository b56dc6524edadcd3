"""Do the error bars of `estimate` hold outside the SSEP? Random cases against `exact`.

About 12 minutes, on one thread and by the CPU's clock.
Arguments: the seed from which the cases are drawn, and their number. Only the
defaults are stored. After tuning the search on any seed, change the default to an unused one.
"""

import functools
import sys
import time

import harness
import model_zoo as zoo
import numpy as np

import ssepld

SEED, N_CASES, RTOL, MAX_TIME = 3300, 132, 0.02, 60


def draw(rng, family):
    """Give a model, and the least and the greatest size of its bias."""

    def real(low, high):
        return round(rng.uniform(low, high), 2)

    def whole(low, high):
        return int(rng.integers(low, high + 1))

    match family:
        case "East":
            return ssepld.East(whole(9, 15), real(0.1, 0.85)), 0.01, 1
        case "open East":
            return ssepld.East(whole(8, 14), real(0.15, 0.8), "open"), 0.01, 1
        case "FA":
            return (
                ssepld.FA(whole(9, 14), real(0.1, 0.8), rng.choice(["periodic", "open"])),
                0.02,
                1,
            )
        case "open ASEP":
            rates = 1, rng.choice([0, 1, real(0, 1)]), real(0.2, 1), real(0.2, 1)
            leaks, counted = (real(0, 0.15), real(0, 0.15)), rng.choice(["current", "activity"])
            return ssepld.OpenASEP(whole(6, 13), *rates, *leaks, counted), 0.03, 1.5
        case "torus":
            return zoo.ssep_on_a_torus(width := whole(3, 4), whole(3, width**2 // 2)), 0.02, 1
        case "South-East":
            return zoo.south_east(whole(3, 4), real(0.2, 0.7), 3), 0.02, 1
        case "facilitated":
            soft, right = rng.choice([0, 0, 1e-4, 0.02]), rng.choice([0.0, 0.3, 1.0])
            spins = zoo.facilitated(whole(9, 14), real(0.1, 0.8), 1.0, right, soft, whole(0, 1))
            return spins, 0.02, 1
        case "crowded gas":
            return zoo.crowded_gas(L := whole(10, 15), whole(4, L - 3), real(1, 3)), 0.02, 1
        case "Ising":
            return zoo.ising(whole(8, 13), real(0.2, 1.1), real(-0.3, 0.3)), 0.02, 1
        case "ASEP":
            L, counted = whole(10, 17), str(rng.choice(["current", "activity"]))
            return ssepld.ASEP(L, whole(3, L - 3), 1, real(0, 0.4), counted), 0.02, 1.5
        case "clock":
            return (
                zoo.clock(L := whole(5, 7), whole(3, 10 - L), real(0.5, 2.5), real(0, 1)),
                0.02,
                0.7,
            )
        case "zero range":
            return zoo.zero_range(whole(4, 6), whole(6, 14), real(0, 5), real(0, 0.3)), 0.02, 0.8
        case "reactor":
            volume, catalysed = whole(5, 25), rng.choice([0, real(0.7, 1.1)])
            return zoo.reactor(volume, real(0.15, 0.3), catalysed, 12 * volume), 0.003, 0.3
        case "queues":
            services = [real(0.7, 2) for _ in range(whole(2, 3))]
            return zoo.queues(whole(5, 20), real(0.5, 1.5), services), 0.03, 1
        case "traps":
            return zoo.chain_with_traps(rng, int(10 ** rng.uniform(0.5, 2.7)), whole(1, 4)), 0.02, 1
        case "groups":
            sizes = [int(10 ** rng.uniform(0.4, 2.3)) for _ in range(whole(2, 5))]
            return zoo.chain_of_groups(rng, sizes), 0.02, 1


FAMILIES = [
    *("East", "facilitated", "crowded gas", "Ising", "ASEP", "clock", "zero range", "reactor"),
    *("queues", "traps", "groups", "East", "facilitated", "ASEP", "traps", "groups"),
    *("open East", "FA", "open ASEP", "torus", "South-East", "open ASEP"),
]


def case(seed, index):
    """Two cases in three have a positive bias, which is where the constrained models freeze."""
    rng, family = np.random.default_rng([seed, index]), FAMILIES[index % len(FAMILIES)]
    model, least, greatest = draw(rng, family)
    s = rng.choice([-1, 1, 1]) * np.exp(rng.uniform(np.log(least), np.log(greatest)))
    return {"family": family}, model, float(f"{s:.3g}")


if __name__ == "__main__":
    from ssepld.estimation import search

    search.working_time = time.process_time
    ssepld.estimate = functools.partial(ssepld.estimate, threads=1)
    seed, n_cases = map(int, sys.argv[1:] or (SEED, N_CASES))
    cases = (case(seed, index) for index in range(n_cases))
    figures = harness.calibrate(cases, ("psi", "mean_rate"), RTOL, MAX_TIME, seed)
    if not sys.argv[1:]:
        harness.store("general_calibration", figures)
