"""Checkpoints resume to the bits of an unbroken run, and refuse what is not theirs."""

import dataclasses
import errno
import io
import json
import signal
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from resume_support import (
    FULL,
    KILLED_WHILE_WRITING,
    Stop,
    assert_same_bits,
    manifest,
    python,
    stop_at,
)

import ssepld
from ssepld import progress
from ssepld.cloning import batch, checkpoint_file, checkpoint_state
from ssepld.cloning.checkpoint import Checkpoint, describe
from ssepld.cloning.loop import Cloning
from ssepld.cloning.problem import Problem, Recording
from ssepld.entry import recording
from ssepld.errors import FileError, InputError, SsepldWarning

MODEL = ssepld.SSEP(L=12)
STORED = Path(__file__).parents[1] / "fixtures" / "format1.ckpt"
STORED_CALL = FULL | {"n_clones": 37, "t_obs": 12, "n_runs": 2, "observe": "hops", "n_lines": 4}


@pytest.fixture(autouse=True)
def prompt_progress(monkeypatch):
    monkeypatch.setattr(progress, "_REFRESH_SECONDS", 0)


@pytest.fixture
def intervals(monkeypatch):
    """List the run and the number of each interval that is evolved."""
    seen, step = [], Cloning.__next__

    def counted(cloning):
        done = step(cloning)
        seen.append((cloning.problem.run, done))
        return done

    monkeypatch.setattr(Cloning, "__next__", counted)
    return seen


def break_off(path, fraction=0.5, **call):
    with pytest.raises(Stop):
        ssepld.run(MODEL, **FULL | call, checkpoint=path, progress=stop_at(fraction))


@pytest.fixture(scope="module")
def halfway():
    return STORED.read_bytes()


@pytest.mark.parametrize("selection", ["eq", "iid"])
@pytest.mark.parametrize("fraction", [0.01, 0.5, 0.9])
def test_resumes_to_the_same_bits(tmp_path, intervals, monkeypatch, selection, fraction):
    monkeypatch.setattr(checkpoint_state, "_PIECE_BYTES", 4000)
    monkeypatch.setattr(recording, "_TREE_BYTES", (7000, 7000))  # the tree begins part of the way
    call = FULL | {"selection": selection, "threads": 2}
    break_off(tmp_path / "c", fraction, selection=selection)
    resumed = ssepld.run(MODEL, **call, checkpoint=tmp_path / "c")
    assert intervals == [(0, done) for done in range(1, 62)]
    assert float(resumed.lines_from) > 0
    assert_same_bits(resumed, ssepld.run(MODEL, **call))


def test_guided_run_resumes_with_the_stored_seed(tmp_path):
    call = FULL | {"seed": None, "guide": lambda sites: 0.3 * (sites[1:] * sites[:-1]).sum()}
    break_off(tmp_path / "c", **call)
    seed = manifest(tmp_path / "c")["seed"]
    resumed = ssepld.run(MODEL, **call, checkpoint=tmp_path / "c")
    assert_same_bits(resumed, ssepld.run(MODEL, **call | {"seed": seed}))


@pytest.mark.parametrize("threads", [1, 2])
def test_sweep_keeps_its_finished_points(tmp_path, intervals, threads):
    call = {"L": [8, 12], "lam": [5, 20], "n_clones": 4000, "t_obs": 100, "dt": 2, "seed": 1}
    call |= {"n_runs": 2, "threads": threads}
    with pytest.raises(Stop):
        ssepld.sweep(**call, checkpoint=tmp_path / "c", progress=stop_at(0.55))
    kept = sum(name.startswith("record/") for name in manifest(tmp_path / "c")["contents"])
    intervals.clear()
    resumed = ssepld.sweep(**call, checkpoint=tmp_path / "c")
    assert kept >= 2
    assert len(intervals) <= (8 - kept) * 50
    intervals.clear()
    written = (tmp_path / "c").stat().st_mtime_ns
    assert_same_bits(ssepld.sweep(**call, checkpoint=tmp_path / "c"), resumed)
    assert (intervals, (tmp_path / "c").stat().st_mtime_ns) == ([], written)
    assert_same_bits(resumed, ssepld.sweep(**call))


def test_ctrl_c_writes_a_last_checkpoint(tmp_path, intervals):
    def press(fraction):
        if len(intervals) == 30:
            signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ssepld.run(MODEL, **FULL, checkpoint=tmp_path / "c", progress=press)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert np.load(tmp_path / "c")["history/done"] == 31


def test_cancelling_does_not_wait_for_a_long_interval(tmp_path, monkeypatch):
    monkeypatch.setattr(batch, "_GRACE_SECONDS", 0)
    break_off(tmp_path / "c")
    assert list(tmp_path.iterdir()) == []


def test_sigkill_in_the_middle_of_a_write(tmp_path, intervals):
    path = tmp_path / "run [1].ckpt"
    call = json.dumps(FULL | {"checkpoint": str(path), "checkpoint_every": 1e-9})
    script = KILLED_WHILE_WRITING + "ssepld.run(ssepld.SSEP(12), **given)"
    assert python(script, call).wait() == -signal.SIGKILL
    assert len(list(tmp_path.glob(".*.part"))) == 1
    resumed = ssepld.run(MODEL, **FULL, checkpoint=path)
    assert 0 < len(intervals) < 61
    assert list(tmp_path.iterdir()) == [path]
    assert_same_bits(resumed, ssepld.run(MODEL, **FULL))


def test_a_live_draft_of_a_similar_long_name_is_spared(tmp_path):
    draft = tmp_path / f".{'x' * 40}.0123abcd.part"
    draft.touch()
    checkpoint_file.remove_drafts(tmp_path / ("x" * 41))
    assert draft.exists()


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"lam": 21}, "s="),
        ({"lam": [20, 21]}, "points"),
        ({"seed": 6}, "seed"),
        ({"n_clones": 38}, "n_clones"),
        ({"t_obs": 13}, "t_obs"),
        ({"n_runs": 3}, "n_runs"),
        ({"dynamics": "bkl"}, "dynamics"),
        ({"model": ssepld.SSEP(12, 5)}, "model parameters"),
        ({"observe": {"rho1": lambda sites: sites[0]}}, "observe"),
        ({"n_lines": 5}, "n_lines"),
    ],
)
def test_other_parameters_are_refused(tmp_path, halfway, change, named):
    (tmp_path / "c").write_bytes(halfway)
    with pytest.raises(FileError, match=f"other parameters.*{named}"):
        ssepld.run(**STORED_CALL | {"model": MODEL} | change, checkpoint=tmp_path / "c")
    assert (tmp_path / "c").read_bytes() == halfway


def test_identity_covers_every_field_of_a_problem():
    (point,) = describe([Problem(MODEL, 0.1, 10, 5.0, 1.0, "eq", "vector", 1, 0)])
    fields = {field.name for kind in (Problem, Recording) for field in dataclasses.fields(kind)}
    assert fields - set(point) == {"run", "recording", "observables", "look_back"}
    assert {"runs", "observe"} <= set(point)


@given(place=st.floats(0, 1, exclude_max=True), bit=st.integers(0, 8))
def test_damage_never_changes_a_result(tmp_path_factory, halfway, place, bit):
    """Flip a bit, or cut the file short. Only ZIP's own dates and the like may go unnoticed."""
    path, damaged = tmp_path_factory.mktemp("damage") / "c", bytearray(halfway)
    at = int(place * len(damaged))
    damaged[at:] = b"" if bit == 8 else bytes([damaged[at] ^ 1 << bit]) + damaged[at + 1 :]
    path.write_bytes(damaged)
    try:
        resumed = ssepld.run(MODEL, **STORED_CALL, checkpoint=path)
    except FileError as error:
        assert "damaged" in str(error)
        assert path.read_bytes() == damaged
    else:
        assert bit < 8
        assert_same_bits(resumed, ssepld.run(MODEL, **STORED_CALL))


def rewrite(path, original, member, content):
    with zipfile.ZipFile(io.BytesIO(original)) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, content if name == member else old.read(name))


def test_a_later_format_is_refused(tmp_path, halfway):
    rewrite(tmp_path / "c", halfway, "checkpoint.json", '{"format": 2}')
    with pytest.raises(FileError, match=r"has format 2.*Upgrade"):
        ssepld.run(MODEL, **STORED_CALL, checkpoint=tmp_path / "c")


def test_pickled_arrays_are_not_loaded(tmp_path, halfway):
    np.save(pickled := io.BytesIO(), np.array({"any": "object"}), allow_pickle=True)
    rewrite(tmp_path / "c", halfway, "record/0/psi.npy", pickled.getvalue())
    with pytest.raises(FileError, match="allow_pickle"):
        ssepld.run(MODEL, **STORED_CALL, checkpoint=tmp_path / "c")


def test_bad_arguments_are_found_before_the_run(tmp_path, intervals):
    for path in (tmp_path, tmp_path / "missing" / "c"):
        with pytest.raises(FileError, match="checkpoint="):
            ssepld.run(MODEL, **FULL, checkpoint=path)
    for call in ({"checkpoint": True}, {"checkpoint": tmp_path / "c", "checkpoint_every": -1}):
        with pytest.raises(InputError, match="checkpoint"):
            ssepld.run(MODEL, **FULL, **call)
    assert intervals == []


def test_a_full_disk_costs_neither_the_run_nor_the_old_checkpoint(tmp_path, halfway, monkeypatch):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "c"
    path.write_bytes(halfway)
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.warns(SsepldWarning, match="No space left") as caught:
        result = ssepld.run(MODEL, **STORED_CALL, checkpoint=path, checkpoint_every=1e-9)
    assert len(caught) == 1
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], halfway)
    assert_same_bits(result, ssepld.run(MODEL, **STORED_CALL))


def test_writes_wait_for_checkpoint_every(tmp_path, monkeypatch):
    writes = []
    monkeypatch.setattr(Checkpoint, "_write", lambda self, running, pieces: writes.append(running))
    ssepld.run(MODEL, **FULL, checkpoint=tmp_path / "c", checkpoint_every=3600)
    assert writes == [None]


def test_a_stored_checkpoint_of_format_1_resumes(tmp_path, halfway, intervals):
    (tmp_path / "c").write_bytes(halfway)
    assert manifest(STORED)["format"] == 1
    resumed = ssepld.run(MODEL, **STORED_CALL, checkpoint=tmp_path / "c")
    assert intervals == [(1, done) for done in range(8, 13)]
    assert_same_bits(resumed, ssepld.run(MODEL, **STORED_CALL))


if __name__ == "__main__":  # PYTHONPATH=tests python tests/cloning/test_checkpoint.py
    progress._REFRESH_SECONDS = 0
    STORED.unlink(missing_ok=True)
    break_off(STORED, 0.74, **STORED_CALL)
