"""Ctrl-C and SIGTERM end a user's function that loops for ever, and the process stays usable."""

import contextlib
import itertools
import os
import signal
import subprocess
import sys
import threading
import time
import traceback

import pytest

import ssepld
from ssepld.cloning.workers import Workers
from ssepld.models.lattice.kernels.rules import pack

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it sends signals")


def rate(state, site, move):
    while state[0] == 40 and move == 0:
        pass
    return 0.1 if move and state[0] else 5.0 * (1 - move)


def sound(state, site, move):
    return 5.0 * (1 - move) * (state[0] < 63) + 0.1 * move * state[0]


def step(state, site, move):
    state[0] += 1 - 2 * move


def stuck(state):
    while state[0] > 30:
        pass
    return 0.0


def climber(rule=rate):
    """Too many values for a table, so that the kernels meet the loop."""
    return ssepld.LatticeModel(1, initial=[0], rate=rule, jump=step, n_moves=2, n_values=2000)


def is_in(names):
    tops = sys._current_frames().values()
    near_the_top = (step for top in tops for step in itertools.islice(traceback.walk_stack(top), 3))
    return any(frame.f_code.co_name in names for frame, _ in near_the_top)


@contextlib.contextmanager
def interrupted(number=signal.SIGINT):
    """Send one signal once a thread has stayed in a kernel or in `stuck` for a while."""
    over = threading.Event()

    def send():
        seen = 0
        while not over.wait(0.02):
            seen = seen + 1 if is_in(("call", "stuck", "_fill")) else 0
            if seen == 25:
                os.kill(os.getpid(), number)
                return

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    (sender := threading.Thread(target=send)).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            yield
    finally:
        over.set()
        sender.join()
        signal.signal(signal.SIGINT, usual)
    assert not [each for each in threading.enumerate() if each.name.startswith("ssepld_")]


RUN = {"s": 0, "n_clones": 2000, "t_obs": 30, "dt": 1, "seed": 1, "dynamics": "bkl"}


@pytest.fixture(scope="module", autouse=True)
def compiled():
    ssepld.run(climber(sound), **RUN | {"t_obs": 1, "guide": stuck})


@pytest.mark.parametrize(
    "call",
    [
        lambda: ssepld.exact(climber(), s=0),
        lambda: ssepld.check_model(climber()),
        lambda: ssepld.run(climber(), **RUN, threads=2, n_runs=2),
        lambda: ssepld.run(climber(sound), **RUN, threads=2, guide=stuck),
        lambda: ssepld.run(climber(sound), **RUN, threads=2, n_runs=2, observe=stuck),
        pytest.param(lambda: ssepld.estimate(climber(), s=0.1, threads=2), marks=pytest.mark.slow),
    ],
)
def test_ctrl_c_ends_it(call):
    with interrupted():
        call()
    assert ssepld.exact(climber(sound), s=0).psi == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("role", ["guide", "observe"])
def test_one_sigterm_ends_it_although_a_checkpoint_would_wait(role, tmp_path):
    with interrupted(signal.SIGTERM):
        ssepld.run(climber(sound), **RUN, threads=1, checkpoint=tmp_path / "c", **{role: stuck})


@pytest.mark.parametrize("looping", [0, 1])
def test_a_poll_ends_it_on_either_thread(looping):
    model, both = climber(), threading.Barrier(2)
    row = pack(model.configurations(model.initial_states(1)[0])[0] + 40, 16)[None]
    began = []

    def work(item):
        both.wait()
        began.append(time.monotonic())
        if looping == (threading.current_thread() is not threading.main_thread()):
            model.escape_rates(row)

    def poll():
        if began and time.monotonic() > began[0] + 0.2:
            raise TimeoutError

    with pytest.raises(TimeoutError), Workers(2, poll) as workers:
        workers.map(work, [0, 1])


PARALLEL = """
import numba, ssepld

@numba.njit(parallel=True)
def pairs(c):
    total = 0.0
    for i in numba.prange(len(c)):
        total += c[i] * c[i - 1]
    return total

hidden = {"pairs": pairs}
for function in (lambda c: 0.01 * pairs(c), lambda c: 0.01 * hidden["pairs"](c)):
    ssepld.run(ssepld.SSEP(20), 5, n_clones=500, t_obs=20, n_runs=2, guide=function, threads=2)
"""


@pytest.mark.slow
def test_a_parallel_helper_does_not_abort_the_process():
    layer = {"NUMBA_THREADING_LAYER": "workqueue", "NUMBA_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", PARALLEL], env=os.environ | layer, check=True)
