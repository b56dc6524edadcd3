"""The CPU time of `estimate` against release 0.2, and of a curve against one of its points.

About 25 minutes. The argument is the number of calibration cases; only the default is stored. The
release is taken from git. The two versions take turns, on one thread, with compilation excluded.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings

import harness  # isort: skip
import general_calibration
import model_zoo as zoo
import numpy as np

import ssepld

RELEASE, CHAIN_SIZES, REPEATS = "366356b", (2, 3, 5, 7, 10), 3
CURVES = {
    "Ising ring of 32 spins": (lambda: zoo.ising(32, 0.4, 0.1), -0.5, 0.5),
    "open ASEP of 10 sites": (lambda: ssepld.OpenASEP(10, 1, 0.3, 0.7, 0.6), -1, 1),
    "East ring of 12 sites, through its transition": (lambda: ssepld.East(12, 0.3), -0.2, 0.2),
}


def seconds(model, s, rtol, seed):
    """Give the CPU time of one call, once the model's own rules are compiled."""
    ssepld.run(model, s=0, n_clones=2, t_obs=1, n_lines=0, progress=False)
    options = {"rtol": rtol, "max_time": general_calibration.MAX_TIME, "seed": seed, "threads": 1}
    began = time.process_time()
    ssepld.estimate(model, s=s, progress=False, **options)
    return time.process_time() - began


def answer(kind, index):
    if kind == "general":
        _, model, s = general_calibration.case(general_calibration.SEED, index)
        return seconds(model, s, general_calibration.RTOL, index)
    rng, n = np.random.default_rng(index), CHAIN_SIZES[index % len(CHAIN_SIZES)]
    model = ssepld.MarkovChain(rng.lognormal(size=(n, n)) * (1 - np.eye(n)))
    return seconds(model, rng.uniform(-1, 1), 0.01, index)


def serve():
    """Answer each line of the input. The first calls compile the kernels."""
    for model in (ssepld.East(9, 0.5), zoo.zero_range(4, 14, 1, 0), zoo.ssep_on_a_torus(3, 4)):
        seconds(model, 0.1, 0.05, 0)
    answer("chain", 1000)
    for line in sys.stdin:
        print(answer(*json.loads(line)), flush=True)


def against_release(n_cases):
    root = harness.HERE.parents[1]
    archive = subprocess.check_output(["git", "-C", root, "archive", RELEASE, "ssepld"])
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        servers = [
            subprocess.Popen(
                [sys.executable, __file__, "serve"], env=os.environ | {"PYTHONPATH": path}, **pipes
            )
            for path in (folder, str(root))
        ]

        def ask(server, *question):
            print(json.dumps(question), file=server.stdin, flush=True)
            return float(server.stdout.readline())

        figures = {}
        for kind, count in {"chain": REPEATS * len(CHAIN_SIZES), "general": n_cases}.items():
            times = [[ask(server, kind, index) for server in servers] for index in range(count)]
            old, new = np.median(times, axis=0)
            figures[kind] = {"n_cases": count, "release": old, "now": new, "ratio": old / new}
            print(kind, figures[kind], flush=True)
        for server in servers:
            server.communicate()
    return figures


def curve(make, low, high):
    """Each single point has a fresh model and a bias of its own, so that nothing is remembered."""
    biases = np.linspace(low, high, 21)
    seconds(make(), high / 3, 0.05, 0)
    one = np.median([seconds(make(), s * 1.001, 0.01, 1) for s in biases[1::3]])
    whole = seconds(make(), biases, 0.01, 1)
    return {"point": one, "curve": whole, "ratio": whole / one}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:] == ["serve"]:
        serve()
    else:
        figures = against_release(int(sys.argv[1]) if sys.argv[1:] else general_calibration.N_CASES)
        figures["curves"] = {name: curve(*case) for name, case in CURVES.items()}
        print(figures)
        if not sys.argv[1:]:
            harness.store("estimate_speed", figures)
