"""``ssepld doctor`` passes a sound installation, and names the fix for each fault."""

import sys

import numba
import pytest
from cluster_support import need_mpi
from llvmlite import binding

from ssepld.cli import doctor, main
from ssepld.parallel import launch


def examine(capsys):
    status = main(["doctor"])
    lines = capsys.readouterr().out.splitlines()[1:]
    return status, {line[:8].strip(): " ".join(line[8:].split()) for line in lines}


@pytest.fixture
def without_mpi(monkeypatch):
    for name in ("mpi4py", "ipyparallel"):
        monkeypatch.setitem(sys.modules, name, None)


def test_a_sound_installation(capsys):
    need_mpi()
    status, found = examine(capsys)
    assert status == 0
    assert [found[name].split()[0] for name in ("Numba", "MPI", "Widgets")] == ["ok"] * 3


def test_what_is_optional_does_not_fail(capsys, without_mpi, monkeypatch):
    monkeypatch.setattr(binding, "get_host_cpu_features", dict)
    monkeypatch.setattr(doctor.platform, "machine", lambda: "x86_64")
    monkeypatch.setattr(doctor, "_CHECKS", doctor._CHECKS | {"Numba": (lambda: ("ok", ""), "")})
    status, found = examine(capsys)
    assert status == 0
    assert found["MPI"].startswith("absent") and "ssepld[mpich]" in found["MPI"]
    assert found["CPU"].startswith("slow There is no AVX2")


def test_faults_come_with_their_fixes(capsys, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    monkeypatch.setattr(binding, "get_host_cpu_features", lambda: {"avx2": True})
    monkeypatch.setattr(doctor.importlib, "import_module", lambda name: 1 / 0)
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    status, found = examine(capsys)
    assert status == 1
    assert "Unset NUMBA_DISABLE_JIT" in found["Numba"]
    assert "Unset NUMBA_CPU_NAME" in found["CPU"]
    assert "--force-reinstall ipywidgets" in found["Widgets"]


def test_missing_mpiexec_and_extension(capsys, monkeypatch):
    need_mpi()
    monkeypatch.setattr(launch.shutil, "which", lambda *arguments, **options: None)
    monkeypatch.setattr("jupyter_core.paths.jupyter_path", lambda *folders: [])
    status, found = examine(capsys)
    assert status == 1
    assert found["MPI"].startswith("broken MPI is missing")
    assert "--no-deps jupyterlab_widgets" in found["Widgets"]


def test_windows_has_no_engines_and_is_not_broken(monkeypatch):
    monkeypatch.setattr(doctor.platform, "system", lambda: "Windows")
    assert doctor._check_mpi()[0] == "absent"
