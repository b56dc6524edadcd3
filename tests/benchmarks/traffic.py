"""Count the clones, messages and bytes that pass between up to 16 ranks.

These are counts, so more ranks than cores do no harm. The case is the paper's, over a few
intervals. ``snapshot`` is one interval on 16 ranks, like the paper's Figure 14.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import harness
import numpy as np

import ssepld
from ssepld.parallel import launch, world
from ssepld.parallel.exchange import SCHEMES

CASE = {"lam": 20, "n_clones": 100_000, "dt": 10, "seed": 1}
RANKS, INTERVALS = (2, 4, 8, 16), {"eq": 40, "iid": 3}
METHODS = [(scheme, "eq") for scheme in SCHEMES] + [(scheme, "iid") for scheme in SCHEMES[1:]]


def count(cluster, scheme, selection, intervals):
    cluster.exchange, cluster.spread = scheme, True
    call = CASE | {"t_obs": 10 * intervals, "selection": selection, "n_lines": 0}
    return ssepld.run(ssepld.SSEP(50), **call, cluster=cluster, progress=False).isel(run=0)


def measure(cluster):
    """Give the traffic of each method in a mean interval, and the pair matrices."""
    rows, snapshot = [], {}
    for scheme, selection in METHODS:
        intervals = INTERVALS[selection]
        run = count(cluster, scheme, selection, intervals)
        clones = run.clones_sent.values
        totals = {
            "clones_moved": clones.sum() - np.trace(clones),
            "messages": run.messages_sent.sum(),
            "bytes": run.bytes_sent.sum(),
            "bytes_gathered_per_rank": run.bytes_gathered.mean(),
        }
        rows.append(
            {"ranks": cluster.n, "exchange": scheme, "selection": selection, "intervals": intervals}
            | {name: round(float(total) / intervals, 2) for name, total in totals.items()}
        )
        if cluster.n == RANKS[-1] and scheme != "one_per_message":
            clones = count(cluster, scheme, selection, 1).clones_sent.values
            snapshot.setdefault(selection, {})[scheme] = clones.tolist()
    return rows, snapshot


def main():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "counts.json"
        for ranks in RANKS:
            command = [launch.find_mpiexec(), "-n", str(ranks), sys.executable, __file__, output]
            subprocess.run(command, check=True, env=launch.local_environment())
            more, snapshot = json.loads(output.read_text())
            rows += more
    about = "clones_sent[from][to] in the first interval; the diagonal is copied within a rank"
    snapshot = {"ranks": RANKS[-1], "about": about, **snapshot}
    harness.store(
        "traffic", {"case": {"L": 50, **CASE}, "per_interval": rows, "snapshot": snapshot}
    )


if __name__ == "__main__":
    with world.launched_cluster("totals") as cluster:
        if cluster:
            Path(sys.argv[1]).write_text(json.dumps(measure(cluster)))
        else:
            main()
