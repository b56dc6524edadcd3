"""The command line and the library, as batch jobs and other consoles use them."""

import io
import os
import signal
import subprocess
import sys
import types

import pytest

import ssepld
from ssepld import progress
from ssepld.cli import main
from ssepld.cloning import limits
from ssepld.entry.execute import Executor
from ssepld.errors import FileError, InputError, Interrupted
from ssepld.parallel import launch, world

RUN = ["run", "--L", "8", "--t-obs", "5", "--seed", "1"]
SMALL = {"n_clones": 20, "t_obs": 100, "seed": 1, "threads": 1}


@pytest.mark.parametrize(
    "paths", ["-o out/", "-o out/.", "--checkpoint out/", "-o a --checkpoint ./a"]
)
def test_paths_that_would_lose_work_are_refused(paths, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main([*RUN, "--lam", "1", *paths.split()]) == 2
    assert not list(tmp_path.iterdir())


def test_biases_add_up_and_a_typeset_minus_is_read(capsys):
    assert main([*RUN, "--lam", "−10", "--lam", "20", "--n-clones", "9", "--n-clones", "10"]) == 0
    out, err = capsys.readouterr()
    assert "λ=-10" in out and "λ=20" in out and "--n-clones is given twice" in err


@pytest.mark.parametrize(
    ("typed", "hint"),
    [("--lam 10,20", "10 20"), ("--lam 28,5", "28.5"), ("--lam 1 --n-clones 1.000", "Write 1000")],
)
def test_numbers_in_other_styles_get_a_hint(typed, hint, capsys):
    with pytest.raises(SystemExit):
        main([*RUN, *typed.split()])
    assert hint in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_consoles_without_greek(encoding, monkeypatch):
    report = ssepld.diagnose(ssepld.run(ssepld.SSEP(8), 10, **SMALL))
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), encoding))
    print(report)
    assert main([*RUN, "--lam", "1"]) == 0
    console.seek(0)
    text = console.read()
    assert "tau" in text and "lambda=1" in text and "?" not in text
    assert {"ascii": "+/-", "cp1252": "±"}[encoding] in text


def test_a_log_gets_occasional_lines(capsys, monkeypatch):
    seconds = iter(range(10_000))
    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: next(seconds)))
    with progress.Progress(True, "Cloning") as report:
        for step in range(1000):
            report(step / 1000)
    log = capsys.readouterr().err
    assert "\r" not in log and 5 < log.count("\n") < 15 and "Cloning 51% after 512 s" in log


def test_save_takes_what_netcdf_lacks_or_says_so(tmp_path):
    result, path = ssepld.run(ssepld.SSEP(8), [0, 10], n_runs=2, **SMALL), tmp_path / "a.nc"
    ssepld.save(result[["k"]].stack(case=("lam", "run")).assign_attrs(checked=True), path)
    assert ssepld.load(path).checked == 1 and ssepld.load(path).lam.size == 4
    with pytest.raises(FileError, match="notes"):
        ssepld.save(result.assign_attrs(notes={"a": 1}), path)


@pytest.mark.skipif(sys.platform == "win32", reason="SIGTERM cannot be caught")
def test_sigterm_keeps_what_ctrl_c_keeps(tmp_path, monkeypatch):
    def terminate(fraction):
        if fraction > 0.6 and not sent:
            sent.append(signal.raise_signal(signal.SIGTERM))

    sent, call = [], {"n_runs": 2, "checkpoint": tmp_path / "c", **SMALL}
    monkeypatch.setattr(progress, "_REFRESH_SECONDS", 0)
    with pytest.raises(Interrupted) as stop:
        ssepld.run(ssepld.SSEP(8), 10, **call, progress=terminate)
    assert (
        stop.value.partial.sizes["run"] == 1 and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    )
    assert ssepld.cloning.checkpoint_file.Reader(tmp_path / "c").manifest["running"] == 1


def mock_groups(files, folder, monkeypatch):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{text}\n")
    monkeypatch.setattr(limits, "_ROOT", folder)
    monkeypatch.setattr(limits, "_OWN_GROUPS", folder / "own")


def first_version(stat):
    files = {"memory/7/memory.limit_in_bytes": "20000000", "memory/7/memory.stat": stat}
    return files | {"own": "4:memory:/7/task"}


@pytest.mark.parametrize(
    "files",
    [
        {"own": "0::/jobs/7/task", "jobs/7/memory.max": "9000000", "jobs/7/task/memory.max": "max"},
        {"own": "3:cpu:/\n4:memory:/jobs/7", "memory/jobs/7/memory.limit_in_bytes": "9000000"},
        {"own": "0::/", "memory.max": "909000000", "memory.stat": "anon 900000000\nfile 5"},
        # Files in tmpfs cannot give way, and other cached files can.
        {"memory.max": "20000000", "memory.stat": "anon 1000000\nfile 15000000\nshmem 10000000"},
        first_version("rss 5\nshmem 5\ntotal_rss 1000000\ntotal_shmem 10000000"),
        first_version("total_rss 1000000\ntotal_active_anon 4000000\ntotal_inactive_anon 7000000"),
    ],
)
def test_the_jobs_own_memory_limit_counts(files, tmp_path, monkeypatch):
    mock_groups(files, tmp_path, monkeypatch)
    assert limits.available_bytes() == 9_000_000
    with pytest.raises(InputError, match="9 MB is available"):
        ssepld.run(ssepld.SSEP(8), 1, n_clones=1e6)


def quota(folder, microseconds):
    return {f"{folder}/cpu.cfs_quota_us": microseconds, f"{folder}/cpu.cfs_period_us": 50000}


@pytest.mark.parametrize(
    ("files", "threads"),
    [
        ({}, 64),
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu.max": "9900000 100000"}, 64),
        ({"cpu.max": "10000 100000"}, 1),
        ({"own": "0::/a/b", "a/cpu.max": "250000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        ({"own": "0::/a/b", "a/cpu.max": "max 100000", "a/b/cpu.max": "800000 100000"}, 8),
        ({"own": "2:cpu,cpuacct:/a/b"} | quota("cpu,cpuacct/a", 200000) | quota("cpu/a/b", -1), 4),
        ({"own": "2:cpuacct,cpu:/hidden/by/a/container"} | quota("cpu", 100000), 2),
        ({"own": "3:cpuset:/a\n1:cpu:/"} | quota("cpu/a", 100000) | quota("cpu", -1), 64),
    ],
)
def test_default_threads_respect_a_cpu_quota(files, threads, tmp_path, monkeypatch):
    mock_groups(files, tmp_path, monkeypatch)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(64)), raising=False)
    assert (Executor(None, None).threads, Executor(70, None).threads) == (threads, 70)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_ulimit_counts():
    code = "from ssepld.cloning.limits import available_bytes; print(available_bytes())"
    command = ["sh", "-c", 'ulimit -v 1000000; "$0" -c "$1"', sys.executable, code]
    assert 0 < int(subprocess.run(command, capture_output=True, check=True).stdout) < 1_024_000_000


def test_an_interactive_srun_shell_is_one_process(monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    assert world._launched_ranks() == 4
    monkeypatch.setenv("SLURM_PTY_PORT", "40000")
    assert main([*RUN, "--lam", "1"]) == 0
    monkeypatch.setattr(world.psutil.Process, "name", lambda self: "slurmstepd")
    assert world._launched_ranks() == 4  # an srun that was typed into that shell


def test_local_engines_ignore_the_allocation_and_respect_the_user(monkeypatch):
    monkeypatch.setattr(os, "environ", {"SLURM_JOB_ID": "7", "PBS_NODEFILE": "x", "HOME": "h"})
    assert {"SLURM_JOB_ID", "PBS_NODEFILE", "HOME"} & {*launch.local_environment()} == {"HOME"}
    monkeypatch.setattr(sys, "platform", "darwin")
    on_a_mac = launch.local_environment()
    assert (on_a_mac["FI_PROVIDER"], on_a_mac["FI_TCP_IFACE"]) == ("tcp", "lo0")
    os.environ["FI_PROVIDER"] = "sockets"
    assert launch.local_environment()["FI_PROVIDER"] == "sockets"
