"""One job at a time uses a checkpoint, and a dead one keeps no other from it."""

import errno
import os
import signal
import subprocess
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import pytest
from resume_support import Stop, assert_same_bits, python, stop_at

import ssepld
from ssepld.cloning import claim
from ssepld.errors import FileError

MODEL = ssepld.SSEP(8)
SMALL = {"lam": 5, "n_clones": 20, "t_obs": 20, "seed": 1, "threads": 1}
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork, links or flock")

#: Claims a checkpoint, forks a child that outlives it, and waits until its input is closed.
HOLDER = """
import os, pathlib, sys
from ssepld.cloning.claim import claimed
with claimed(pathlib.Path(sys.argv[1])):
    if os.fork() == 0:
        print("claimed", flush=True)
    sys.stdin.read()
"""


def during(action, function=ssepld.run, **call):
    """Make a call, and do something else once in the middle of it."""
    todo = [action]
    result = function(MODEL, **SMALL | call, progress=lambda done: todo and todo.pop()())
    assert not todo
    return result


def assert_refused(path):
    for function in (ssepld.run, ssepld.sweep, ssepld.estimate):
        with pytest.raises(FileError, match=r"in use by another job \(process \d+ on "):
            function(MODEL, lam=5, seed=2, checkpoint=path)


@pytest.fixture
def quick_beats(monkeypatch):
    monkeypatch.setattr(claim, "_BEAT_SECONDS", 0.01)


@pytest.fixture(params=["none", "on each machine alone"])
def poor_locks(request, monkeypatch, quick_beats):
    def flock(*arguments):
        if request.param == "none":
            raise OSError(errno.ENOLCK, "No locks available")

    hosts = (f"node{number}" for number in range(10**9))
    monkeypatch.setattr("fcntl.flock", flock)
    monkeypatch.setattr(claim, "socket", types.SimpleNamespace(gethostname=hosts.__next__))


@pytest.mark.parametrize("name", ["c", "ψ" * 120])
@pytest.mark.parametrize("function", [ssepld.run, ssepld.sweep])
def test_a_second_call_is_refused_and_harms_nothing(function, name, tmp_path):
    path = tmp_path / name
    result = during(lambda: assert_refused(path), function, checkpoint=path)
    assert list(tmp_path.iterdir()) == [path]
    assert_same_bits(function(MODEL, **SMALL, checkpoint=path), result)


def test_an_estimate_holds_its_checkpoint_until_it_fails(tmp_path):
    def progress(done):
        assert_refused(tmp_path / "c")
        raise Stop

    with pytest.raises(Stop):
        ssepld.estimate(MODEL, lam=5, threads=1, checkpoint=tmp_path / "c", progress=progress)
    assert list(tmp_path.iterdir()) == [tmp_path / "c"]


def test_checkpoints_with_like_names_are_apart(tmp_path):
    first, second = (tmp_path / f"{'long' * 60}{end}" for end in "12")
    during(lambda: ssepld.run(MODEL, **SMALL, checkpoint=second), checkpoint=first)
    assert set(tmp_path.iterdir()) == {first, second}


@posix
def test_links_lead_to_the_same_claim(tmp_path):
    (tmp_path / "file").symlink_to("c")
    (tmp_path / "folder").symlink_to(".")
    aliases = (tmp_path / "file", tmp_path / "folder" / "c")
    during(lambda: [*map(assert_refused, aliases)], checkpoint=tmp_path / "c")


@posix
def test_a_killed_job_blocks_nothing_though_its_child_lives(tmp_path):
    path = tmp_path / "c"
    with pytest.raises(Stop):
        ssepld.run(MODEL, **SMALL, checkpoint=path, progress=stop_at(0))
    with python(HOLDER, path, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"claimed\n"
        holder.send_signal(signal.SIGSTOP)  # a suspended job is still a job
        try:
            assert_refused(path)
        finally:
            holder.kill()
        holder.wait()

        def outlive_the_child():
            holder.stdin.close()
            holder.stdout.read()
            assert_refused(path)

        assert_same_bits(during(outlive_the_child, checkpoint=path), ssepld.run(MODEL, **SMALL))
    assert list(tmp_path.iterdir()) == [path]


@posix
def test_a_live_job_is_seen_where_locks_fail(poor_locks, tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "_MISSED_BEATS", 10_000)
    during(lambda: assert_refused(tmp_path / "c"), checkpoint=tmp_path / "c")
    assert list(tmp_path.iterdir()) == [tmp_path / "c"]


@posix
@pytest.mark.parametrize("left", [b"process 1 on elsewhere beat 7\n", b"", b"\xff\0"])
def test_a_dead_job_is_replaced_where_locks_fail(left, poor_locks, tmp_path):
    (tmp_path / ".c.lock").write_bytes(left)
    ssepld.run(MODEL, **SMALL, checkpoint=tmp_path / "c")
    assert list(tmp_path.iterdir()) == [tmp_path / "c"]


def test_a_claim_that_cannot_be_written_stops_nothing(tmp_path):
    (tmp_path / ".c.lock").mkdir()
    ssepld.run(MODEL, **SMALL, checkpoint=tmp_path / "c")
    assert (tmp_path / "c").exists()


@posix
def test_threads_that_race_are_never_inside_together(tmp_path, monkeypatch, quick_beats):
    monkeypatch.setattr(os, "fsync", lambda number: None)
    inside, entries = threading.Lock(), []

    def race(_):
        for _ in range(150):
            try:
                with claim.claimed(tmp_path / "c"):
                    entries.append(inside.acquire(blocking=False))
                    list(tmp_path.iterdir())  # lets the other threads run
                    inside.release()
            except FileError:
                pass

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(race, range(4)))
    assert entries and all(entries) and not list(tmp_path.iterdir())


@posix
def test_the_calls_for_windows_against_a_mock(tmp_path, monkeypatch):
    import fcntl

    def locking(number, mode, size):
        assert os.lseek(number, 0, os.SEEK_CUR) > os.fstat(number).st_size  # the text stays legible
        try:
            fcntl.flock(number, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise PermissionError(errno.EACCES, "Permission denied") from None

    monkeypatch.setitem(sys.modules, "msvcrt", types.SimpleNamespace(locking=locking, LK_NBLCK=2))
    monkeypatch.setattr(claim, "sys", types.SimpleNamespace(platform="win32"))
    during(lambda: assert_refused(tmp_path / "c"), checkpoint=tmp_path / "c")
    assert list(tmp_path.iterdir()) == [tmp_path / "c"]
