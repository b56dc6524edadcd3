"""A checkpoint moves freely between one process and any number of ranks."""

import json
import shutil
import signal
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from cluster_support import descendants, mpiexec
from resume_support import (
    FULL,
    KILLED_WHILE_WRITING,
    NO_HANG,
    assert_same_bits,
    manifest,
    wait_until,
)

import ssepld
from ssepld.cli import main
from ssepld.cloning import checkpoint_state
from ssepld.errors import ClusterError, FileError, SsepldWarning
from ssepld.models.base import Guide

MODEL = ssepld.SSEP(L=12)


def guide_that_lasts(intervals):
    """Give one and the same guide, but for the number of intervals after which it raises."""
    left = [intervals]

    def log_h(rows):
        left[0] -= 1
        if left[0] < 0:
            raise TimeoutError
        return (rows[:, 0] % np.uint64(3)) * 0.1

    return Guide("brief", log_h)


def done(path):
    with np.load(path) as archive:
        return int(archive["history/done"])


@pytest.mark.slow
@pytest.mark.parametrize(("selection", "n_clones"), [("eq", 203), ("iid", 203), ("eq", 3)])
def test_a_run_passes_from_rank_count_to_rank_count(
    cluster, tmp_path, monkeypatch, selection, n_clones
):
    monkeypatch.setattr(checkpoint_state, "_PIECE_BYTES", 1000)
    call = FULL | {"selection": selection, "n_clones": n_clones, "t_obs": 22}
    saving = call | {"checkpoint": tmp_path / "c", "checkpoint_every": 1e-9}
    for leg, ranks in enumerate([3, 0, 4, 2, 1], 1):
        engines = cluster(ranks) if ranks else None
        with pytest.raises(ClusterError if ranks else TimeoutError):
            ssepld.run(MODEL, **saving, guide=guide_that_lasts(4), cluster=engines)
        assert done(tmp_path / "c") == 4 * leg
    expected = ssepld.run(MODEL, **call, guide=guide_that_lasts(22))
    for intervals in (2, 0):
        guide = guide_that_lasts(intervals)
        assert_same_bits(ssepld.run(MODEL, **saving, guide=guide, cluster=cluster(3)), expected)


def test_dealt_runs_are_kept(cluster, tmp_path):
    call = {"lam": [5, 10, 20], "n_clones": 50, "t_obs": 10, "dt": 1, "n_runs": 2, "seed": 1}
    saving = call | {"checkpoint": tmp_path / "c", "cluster": cluster(2, spread=False)}
    with pytest.raises(ClusterError) as caught:
        ssepld.sweep(MODEL, **saving, guide=guide_that_lasts(22))
    kept = len(manifest(tmp_path / "c")["contents"])
    assert 2 <= kept == caught.value.partial.psi.count() <= 4
    resumed = ssepld.sweep(MODEL, **saving, guide=guide_that_lasts(20))
    assert_same_bits(resumed, ssepld.sweep(MODEL, **call, guide=guide_that_lasts(60)))


def test_refusals_and_failed_writes_reach_the_user(cluster, tmp_path):
    path, call = tmp_path / "folder" / "c", FULL | {"t_obs": 5, "cluster": cluster(2)}
    path.parent.mkdir()
    ssepld.run(MODEL, **call, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(FileError, match="other parameters"):
        ssepld.run(MODEL, **call | {"lam": 3}, checkpoint=path)
    assert path.read_bytes() == before
    path.unlink()

    def lose_the_folder(rows):
        shutil.rmtree(path.parent, ignore_errors=True)
        return np.zeros(len(rows))

    call["guide"] = Guide("careless", lose_the_folder)
    with pytest.warns(SsepldWarning, match="could not be written"):
        result = ssepld.run(MODEL, **call, checkpoint=path, checkpoint_every=1e-9)
    assert_same_bits(result, ssepld.run(MODEL, **call | {"cluster": None}))


COMMAND = ["run", "--L", 12, "--lam", 20, "--n-clones", 60_001, "--dt", 1, "--n-runs", 1]
CALL = {"lam": 20, "n_clones": 60_001, "dt": 1}


@pytest.mark.slow
def test_mpiexec_killed_while_writing_resumes_on_four_ranks(tmp_path):
    path, output = tmp_path / "c", tmp_path / "r.nc"
    command = [*map(str, [*COMMAND, "--t-obs", 12, "--checkpoint", path, "-o", output])]
    eager = json.dumps([*command, "--checkpoint-every", "1e-9"])
    mpiexec(3, "-c", KILLED_WHILE_WRITING + "ssepld.cli.main(given)", eager).communicate()
    assert 0 < done(path) < 12
    assert len(list(tmp_path.glob(".*.part"))) == 1

    seed, job = manifest(path)["seed"], mpiexec(4, "-m", "ssepld", *command)
    printed, errors = job.communicate()
    assert job.returncode == 0, errors
    assert printed.count(f"seed {seed}") == 1
    assert set(tmp_path.iterdir()) == {path, output}
    assert ssepld.load(output).sizes["rank"] == 4
    assert_same_bits(ssepld.load(output), ssepld.run(MODEL, **CALL, t_obs=12, seed=seed))


@pytest.mark.slow
def test_the_end_of_a_batch_jobs_time_writes_a_checkpoint(tmp_path):
    options = ["--t-obs", 1e5, "--checkpoint", tmp_path / "c", "--checkpoint-every", 1]
    job = mpiexec(2, "-m", "ssepld", *COMMAND, *options)
    try:
        wait_until((tmp_path / "c").exists)
        first = done(tmp_path / "c")
        for rank in descendants(job.pid):
            rank.send_signal(signal.SIGTERM)
        errors = job.communicate(timeout=NO_HANG)[1]
    finally:
        job.terminate()
    assert (errors.count("interrupted"), job.returncode) == (1, 130)
    assert done(tmp_path / "c") > first


@pytest.mark.slow
def test_bad_input_under_mpiexec_is_reported_once():
    job = mpiexec(2, "-m", "ssepld", *COMMAND, "--t-obs", -1)
    errors = job.communicate(timeout=NO_HANG)[1]
    assert (errors.count("error: t_obs=-1"), job.returncode) == (1, 2)


def test_processes_without_a_common_communicator_are_refused(monkeypatch, capsys):
    alone = SimpleNamespace(MPI=SimpleNamespace(COMM_WORLD=SimpleNamespace(size=1)))
    monkeypatch.setitem(sys.modules, "mpi4py", alone)
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "4")
    assert main([*map(str, COMMAND)]) == 2
    assert "4 processes do not share one MPI communicator" in capsys.readouterr().err
