"""Events per CPU second of an unsteered network on one core, beside rebop's Gillespie solver.

Under a minute. It needs `pip install rebop`, which is no dependency of ssepld. Both programs
simulate the same networks for the same total time, in turns, and each keeps its best turn. Ours is
timed through `run`, selection included. rebop makes one long trajectory, in the faster of its two
representations. Its events are not reported, so it is credited with the rate that ours counted.
"""

import time
from importlib.metadata import version

import harness
import numpy as np
import rebop

import ssepld
from ssepld import Reactions

EVENTS, TURNS, CLONES = 4e6, 5, 16


def gene_with_dimers():
    """Five channels: transcription, translation, pairing, and two decays."""
    channels = [
        (["G"], ["G", "M"], 25),
        (["M"], ["M", "P"], 10),
        (["P", "P"], ["D"], 0.001),
        (["M"], [], 1),
        (["P"], [], 1),
    ]
    return channels, {"G": 1, "M": 25, "P": 183, "D": 0}


def binding_cascade(stages=10):
    """Fifty channels: each stage binds its neighbour's product, and so activates its own."""
    channels, initial = [], {}
    for i in range(stages):
        a, b, c, before = f"A{i}", f"B{i}", f"C{i}", f"B{(i - 1) % stages}"
        channels += [([a, before], [c], 0.02), ([c], [a, before], 1), ([c], [b, before], 1)]
        channels += [([b], [a], 0.5), ([a], [b], 0.1)]
        initial |= {a: 60, b: 80, c: 40}
    return channels, initial


def cpu_seconds(function):
    began = time.process_time()
    return function(), time.process_time() - began


def compare(channels, initial):
    equations = [(f"{' + '.join(left)} -> {' + '.join(right)}", k) for left, right, k in channels]
    model, theirs = Reactions(equations, initial), rebop.Gillespie()
    for left, right, k in channels:
        theirs.add_reaction(k, left, right)

    def ours(span, seed):
        sizes = {"t_obs": span / CLONES, "dt": span / CLONES / 20, "n_clones": CLONES, "n_lines": 0}
        result = ssepld.run(model, s=0, seed=seed, threads=1, progress=False, **sizes)
        return result.mean_rate.item()

    span, turns = EVENTS / ours(1000, 0), []
    for seed in range(TURNS):
        rate, seconds = cpu_seconds(lambda seed=seed: ours(span, seed))
        others = [
            cpu_seconds(lambda x=x, seed=seed: theirs.run(initial, span, 1, rng=seed, sparse=x))[1]
            for x in (False, True)
        ]
        turns.append(rate * span / np.array([seconds, min(others)]))
    own, other = np.max(turns, axis=0)
    sizes = {"n_channels": len(channels), "n_species": len(initial)}
    return sizes | {"ssepld": own, "rebop": other, "ratio": own / other}


if __name__ == "__main__":
    rows = [compare(*network()) for network in (gene_with_dimers, binding_cascade)]
    harness.store("reactions_speed", {"rebop_version": version("rebop"), "rows": rows})
