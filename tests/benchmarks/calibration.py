"""Do the error bars of `estimate` hold for the SSEP? Random cases against `exact`.

About 10 minutes. Arguments: the seed from which the cases are drawn, and their number. Only the
defaults are stored. After tuning the search on any seed, change the default to an unused one.
"""

import sys

import numpy as np
from harness import calibrate, store

import ssepld

SEED, N_CASES, RTOL, MAX_TIME = 2200, 120, 0.01, 60
CORNERS = [(8, 0.5, -50), (400, 0.5, -50), (400, 0.5, 50), (400, 0.2, 5000), (50, 0.5, 5000)]


def case(seed, index):
    """Give some corners, then random points: a fifth at λ_c, and a fifth at a negative bias."""
    rng = np.random.default_rng([seed, index])

    def spread(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high)))

    L, density = round(spread(8, 400)), rng.uniform(0.1, 0.9)
    lam = -spread(2, 100) if index % 5 == 1 else spread(2, min(5000, 2 * L**2))
    if index < len(CORNERS):
        L, density, lam = CORNERS[index]
    model = ssepld.SSEP(L, int(np.clip(round(density * L), 2, L - 2)))
    if index % 5 == 0 and index >= len(CORNERS):
        lam = np.pi**2 * L**2 / (2 * model.N * (L - model.N))
    return {"lam": round(lam, 2)}, model, round(lam, 2) / L**2


if __name__ == "__main__":
    seed, n_cases = map(int, sys.argv[1:] or (SEED, N_CASES))
    cases = (case(seed, index) for index in range(n_cases))
    figures = calibrate(cases, ("k", "phi"), RTOL, MAX_TIME, seed)
    if not sys.argv[1:]:
        store("calibration", figures)
