"""Do the error bars of `estimate` hold for reaction networks? Random ones against exact values.

About 15 minutes, on one thread. The search is given CPU time for its clock, so that other work on
the machine changes nothing. Arguments: the seed from which the networks are drawn, their number,
and max_time. Only the defaults are stored. After tuning on any seed, change the default to an
unused one.
"""

import math
import sys
import time
import warnings
from unittest import mock

import harness
import numpy as np
from network_zoo import FirstOrder

import ssepld
from ssepld import Reactions

SEED, N_CASES, MAX_TIME, RTOL = 7100, 70, 60, 0.02


class Draw:
    """Makes one network of each family, in a unit of time between 10⁻⁴ and 10⁴."""

    def __init__(self, rng):
        self.rng, self.unit = rng, 10 ** rng.uniform(-4, 4)

    def real(self, low, high):
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def whole(self, low, high):
        return round(self.real(low, high))

    def network(self, reactions, initial, *choices):
        """Each choice of A is its jumps, its state, and the least and greatest size of the bias."""
        jumps, state, least, greatest = choices[self.rng.integers(len(choices))]
        rates = {k: v if callable(v) else np.multiply(v, self.unit) for k, v in reactions.items()}
        state = state and {name: weight * self.unit for name, weight in state.items()}
        return Reactions(rates, initial, jumps, state), self.bias(least, greatest), None

    def bias(self, least, greatest):
        return float(f"{self.rng.choice([-1, 1]) * self.real(least, greatest):.3g}")

    def schlogl(self):
        V, low, middle, high = (
            self.whole(10, 120),
            *(self.real(x, 1.3 * x) for x in (0.3, 0.9, 1.9)),
        )
        supply, decay = V * low * middle * high, low * middle + middle * high + high * low
        reactions = {"0 <-> X": (supply, decay), "2 X <-> 3 X": ((low + middle + high) / V, V**-2)}
        choices = (None, {"X": 1 / V}, 0.03, 1), ({"X -> 0": 1}, None, 0.02 / V, 1 / V)
        return self.network(reactions, {"X": self.whole(1, 3 * V)}, *choices)

    def toggle(self):
        top, unit = self.real(10, 30), self.unit
        half, other = top / self.real(2.5, 4), top * self.real(0.8, 1.2)
        reactions = {
            "0 -> U": lambda V: unit * (0.5 + top / (1 + (V / half) ** 2)),
            "0 -> V": lambda U: unit * (0.5 + other / (1 + (U / half) ** 3)),
            "U -> 0": 1,
            "V -> 0": 1,
        }
        choices = (None, {"U": 1, "V": -1}, 0.003, 0.1), ({"0 -> U": 1}, None, 0.005, 0.2)
        return self.network(reactions, {"U": 0, "V": 0}, *choices)

    def promoter(self):
        top, off = self.real(15, 80), self.real(0.1, 3)
        reactions = {"G + 2 P <-> H": (off * (3 / top) ** 2, off), "P -> 0": 1}
        reactions |= {"G -> G + P": top * self.real(0.05, 0.15), "H -> H + P": top}
        choices = (None, {"P": 1 / top}, 0.05, 2), (None, {"H": 1}, 0.05, 1)
        return self.network(reactions, {"G": 1}, *choices)

    def brusselator(self):
        V = self.real(2, 8)
        reactions = {"0 <-> X": (V, 1), "X -> Y": self.real(2.05, 2.8), "2 X + Y -> 3 X": V**-2}
        choices = ({"2 X + Y -> 3 X": 1}, None, 0.01, 0.06), (None, {"X": 1 / V}, 0.05, 0.8)
        return self.network(reactions, {"X": round(V), "Y": round(V)}, *choices)

    def predators(self):
        V, death = self.real(5, 12), self.real(0.5, 1.5)
        reactions = {"R <-> 2 R": (1, self.real(0.15, 0.3) / V), "R + F -> 2 F": 1 / V}
        reactions |= {"0 -> R": 0.1 * V, "0 <-> F": (0.05 * V, death)}
        choices = ({"R + F -> 2 F": 1}, None, 0.01, 0.1), (None, {"F": 1 / V}, 0.05, 1)
        return self.network(reactions, {"R": round(V), "F": round(V)}, *choices)

    def dimers(self):
        n, fast = self.real(8, 40), self.real(30, 500)
        reactions = {"0 <-> M": (2 * n, 1), "2 M <-> D": (fast / n, fast * self.real(1, 4))}
        reactions |= {"D -> 0": self.real(0.3, 2)}
        choices = ({"D -> 0": 1}, None, 0.03, 0.5), (None, {"M": 1 / n}, 0.1, 3)
        return self.network(reactions, {"M": 0, "D": 0}, *choices)

    def enzyme(self):
        total, half, fast = self.whole(1, 20), self.real(5, 50), self.real(30, 1000)
        reactions = {"E + S <-> C": (fast / half, fast), "C -> E + P": self.real(1, 3)}
        reactions |= {"0 <-> S": (total + self.real(0.3, 1) * half, self.real(0.3, 1))}
        return self.network(reactions, {"E": total, "S": 0}, ({"C -> E + P": 1}, None, 0.05, 1))

    def two_baths(self):
        a, b, force = self.whole(20, 3000), self.whole(20, 3000), self.real(0.5, 3)
        k = self.real(0.5, 4) / max(a, b)
        reactions = {"hot: A + B <-> C": (k, 1), "cold: A + B <-> C": (k * math.exp(force), 1)}
        choices = ({"cold": (1, -1)}, None, 0.02, 0.3), (1, None, 0.01, 1)
        return self.network(reactions, {"A": a, "B": b, "C": 0}, *choices)

    def epidemic(self):
        n = self.whole(30, 150)
        reactions = {"S + I -> 2 I": self.real(1.2, 4) / n, "I -> R": 1}
        reactions |= {"R -> S": self.real(0.2, 1), "S -> I": self.real(0.005, 0.05)}
        choices = ({"I -> R": 1}, None, 0.01, 0.3), (None, {"I": 1 / n}, 0.2, 5)
        return self.network(reactions, {"S": n, "I": 0, "R": 0}, *choices)

    def futile_cycle(self):
        n, a, b = self.whole(20, 150), self.whole(1, 5), self.whole(1, 5)
        reactions = {"S + K <-> SK": (self.real(3, 30) / n, 1), "SK -> T + K": self.real(1, 4) / a}
        reactions |= {"T + F <-> TF": (self.real(3, 30) / n, 1), "TF -> S + F": self.real(1, 4) / b}
        choices = ({"SK -> T + K": 1}, None, 0.05, 1), (None, {"T": 1 / n}, 0.02, 0.5)
        return self.network(reactions, {"S": n, "K": a, "F": b}, *choices)

    def linear(self):
        """A cascade, in which each species is made from an earlier one, with some ways back."""
        n, unit, rng = int(self.rng.integers(2, 11)), self.unit, self.rng
        burst = int(rng.choice([1, 1, 3]))
        channels = [(None, [0] * burst, self.real(500, 5000) / burst)]
        for i in range(n):
            channels.append((i, [], self.real(0.5, 2)))
            if i:
                source, kind = int(rng.integers(max(0, i - 3), i)), int(rng.integers(3))
                channels.append((source, [i, source] if kind == 0 else [i], self.real(0.5, 2)))
                channels += [(i, [source], self.real(0.2, 2))] * (kind == 1)
        counted = rng.integers(1, len(channels), 2) if rng.random() < 0.7 else []
        weights = np.zeros(n)
        weights[rng.integers(n)] = unit * (not len(counted) or rng.random() < 0.3)
        channels = [(*c[:2], c[2] * unit, int(r in counted)) for r, c in enumerate(channels)]
        network, s = FirstOrder(channels, weights), self.bias(0.002, 0.3)
        while math.isinf(network.exact(1.5 * s)[0]):
            s /= 2
        return network.model(rng.integers(0, 2000, n)), s, network.exact(s)


FAMILIES = [
    *(("bistable", name) for name in ("schlogl", "toggle", "promoter")),
    *(("oscillating", name) for name in ("brusselator", "predators")),
    *(("stiff", name) for name in ("dimers", "enzyme")),
    *(("conserving", name) for name in ("two_baths", "epidemic", "futile_cycle")),
    *[("linear", "linear")] * 4,
]


def case(seed, index):
    """Give the labels, the model, its bias and the exact values, which may be out of reach."""
    family, name = FAMILIES[index % len(FAMILIES)]
    model, s, known = getattr(Draw(np.random.default_rng([seed, index])), name)()
    if known is None:
        with warnings.catch_warnings(action="ignore"):
            solved = ssepld.exact(model, s=s)
        known = float(solved.psi), float(solved.mean_rate)
    return {"family": family, "network": name}, model, s, dict(zip(NAMES, known, strict=True))


NAMES = "psi", "mean_rate"


def calibrate(seed, indices, max_time):
    rows, unsolved = [], []
    for index in indices:
        try:
            labels, model, s, truth = case(seed, index)
        except ssepld.errors.SolverError as error:
            unsolved.append(str(error))
            continue
        if not math.isfinite(truth["psi"]):
            unsolved.append(f"psi is not finite for {model!r} at s={s}")
            continue
        with mock.patch("ssepld.estimation.search.working_time", time.process_time):
            row = harness.score(model, s, truth, RTOL, max_time, seed + index, threads=1)[1]
        rows.append(labels | row)
        print(index, rows[-1], flush=True)
    return harness.summary(rows, unsolved, NAMES, RTOL, max_time, seed)


if __name__ == "__main__":
    seed, n_cases, max_time = map(int, sys.argv[1:] or (SEED, N_CASES, MAX_TIME))
    figures = calibrate(seed, range(n_cases), max_time)
    if not sys.argv[1:]:
        harness.store("reactions_calibration", figures)
