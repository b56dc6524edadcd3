"""What the tests of checkpoints and of clusters share."""

import json
import subprocess
import sys
import time
import zipfile

import xarray as xr

#: Seconds that only a hang can exceed. tests/benchmarks/responsiveness.py measures the real delays.
NO_HANG = 120

#: A run that records everything: guide, observables, lags, genealogy and a trajectory.
FULL = {
    "lam": 20,
    "n_clones": 203,
    "t_obs": 61,
    "dt": 1,
    "seed": 5,
    "observe": ["hops", "weight", "occupancy"],
    "n_lines": 20,
    "frame_dt": 0.7,
    "threads": 1,
}


#: The start of a script that is killed just after it has written its 70th array.
KILLED_WHILE_WRITING = """
import json, os, signal, sys, numpy, ssepld, ssepld.cli
write, calls = numpy.lib.format.write_array, iter(range(69, -1, -1))
def fatal(*arguments, **options):
    write(*arguments, **options)
    next(calls) or os.kill(os.getpid(), signal.SIGKILL)
numpy.lib.format.write_array = fatal
given = json.loads(sys.argv[1])
"""


class Stop(Exception):
    pass


def stop_at(fraction):
    """Give a progress function that cancels the run part of the way through."""

    def progress(done):
        if done >= fraction:
            raise Stop

    return progress


def assert_same_bits(result, expected):
    """Compare everything but the record of how the ranks talked to each other."""
    results = (r.drop_dims(["rank", "to_rank"], errors="ignore") for r in (result, expected))
    xr.testing.assert_identical(*results)


def manifest(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("checkpoint.json"))


def python(code, *arguments, **options):
    return subprocess.Popen([sys.executable, "-c", code, *map(str, arguments)], **options)


def wait_until(condition, seconds=NO_HANG):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
