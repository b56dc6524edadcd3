"""Ranks start, and find each other, in the surroundings that sites and users give them."""

import os
import subprocess
import sys
import types

import pytest
from cluster_support import mpiexec, need_mpi
from resume_support import NO_HANG

import ssepld
from ssepld.cli import main
from ssepld.errors import FileError
from ssepld.parallel import launch, world

RUN = ["run", "--L", "8", "--lam", "1", "--n-clones", "64", "--t-obs", "8", "-q"]
PTY = {"SLURM_PTY_PORT": "40000", "SLURM_STEP_NUM_TASKS": "4"}


@pytest.mark.slow
def test_engines_see_a_large_environment(monkeypatch):
    need_mpi()
    many = {f"EBROOTPACKAGE{number}": f"/opt/{number}" for number in range(1000)}
    many |= {"LONG": "x" * 100_000, "BASH_FUNC_ml%%": "() { 'ψ' \"$@\"\n}", "RAW": "\udcff"}
    for name, value in many.items():
        monkeypatch.setenv(name, value)
    with ssepld.Cluster(2) as engines:
        seen = engines._link.client[:].apply_sync(eval, "dict(__import__('os').environ)", {})
    assert [many.items() <= each.items() for each in seen] == [True, True]


def test_a_cluster_holds_its_checkpoint(cluster, tmp_path):
    call, refusals = {"lam": 5, "n_clones": 20, "t_obs": 20, "checkpoint": tmp_path / "c"}, []

    def meanwhile(done):
        with pytest.raises(FileError, match="in use") as refusal:
            ssepld.run(ssepld.SSEP(8), **call)
        refusals.append(refusal)

    ssepld.run(ssepld.SSEP(8), **call, cluster=cluster(2), progress=meanwhile)
    assert refusals and list(tmp_path.iterdir()) == [tmp_path / "c"]


@pytest.mark.skipif(os.name != "posix", reason="SLURM is not for Windows")
@pytest.mark.parametrize(
    ("ancestors", "more", "ranks"),
    [  # The nearest comes first, and a star marks one with a terminal.
        ("bash* slurmstepd", {}, 1),
        ("timeout* sh* bash* slurmstepd", {"PMI_SIZE": "4"}, 1),
        ("bash* tmux init", {}, 1),
        ("slurmstepd", {}, 4),
        ("timeout sh sh slurmstepd", {}, 4),
        ("timeout sh sh hydra_pmi_proxy mpiexec* bash* slurmstepd", {"PMI_SIZE": "4"}, 4),
        ("sh* sh* mpiexec.gforker* bash* slurmstepd", {"PMI_SIZE": "4"}, 4),
        ("sh", {"PMI_SIZE": "2"}, 2),  # a container hides the launcher
        ("sh", {"PMI_SIZE": "4", "OMPI_COMM_WORLD_SIZE": "3"}, 3),
    ],
)
def test_ranks_are_counted_in_the_shell_of_srun(ancestors, more, ranks, monkeypatch):
    def process(word):
        terminal = "/dev/pts/0" if word.endswith("*") else None
        return types.SimpleNamespace(name=lambda: word.rstrip("*"), terminal=lambda: terminal)

    parents = list(map(process, ancestors.split()))
    monkeypatch.setattr(world.psutil.Process, "parents", lambda self: parents)
    monkeypatch.setattr(os, "environ", PTY | more)
    assert world._launched_ranks() == ranks


def test_ranks_behind_wrappers_are_one_job_with_one_checkpoint(tmp_path):
    need_mpi()
    wrapped = ["sh", "-c", '"$@"; exit $?', "wrapper"] * 3
    ranks = [*wrapped, sys.executable, "-m", "ssepld", *RUN, "--checkpoint", "c", "-o", "r.nc"]
    settings = PTY | {"SLURM_STEP_NUM_TASKS": "2", "PYTHONIOENCODING": "utf-8"}
    job = subprocess.run(
        [launch.find_mpiexec(), "-n", "2", *ranks],
        env=launch.local_environment() | settings,
        cwd=tmp_path,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=NO_HANG,
    )
    assert (job.returncode, job.stdout.count("seed"), job.stdout.count("psi =")) == (0, 1, 1)
    assert {path.name for path in tmp_path.iterdir()} == {"c", "r.nc"}


def test_a_wrapper_that_cuts_the_line_to_the_launcher_is_named(monkeypatch, capsys):
    monkeypatch.setenv("PMI_SIZE", "2")
    monkeypatch.setenv("PMI_FD", "987")
    assert main(RUN) == 2
    assert "close_fds=False" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("level", "status"), [("funneled", 2), ("serialized", 0)])
def test_mpi_must_allow_a_second_thread(level, status, monkeypatch):
    monkeypatch.setenv("MPI4PY_RC_THREAD_LEVEL", level)
    job = mpiexec(2, "-m", "ssepld", *RUN)
    errors = job.communicate(timeout=NO_HANG)[1]
    assert (job.returncode, errors.count("MPI_THREAD_SERIALIZED")) == (status, bool(status))
