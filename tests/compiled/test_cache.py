"""The kernel cache never gives the wrong code, and never stops a run."""

import ast
import os
import shutil
import subprocess
import threading
import warnings
from pathlib import Path

import numba
import pytest
from resume_support import python

import ssepld
from ssepld.compiled import cache, sources
from ssepld.compiled.jit import kernel
from ssepld.errors import SsepldWarning

PACKAGE = Path(ssepld.__file__).parent
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}

#: Two biases that compile two variants of one kernel, which take the same number of arguments.
WEAK, STRONG = -0.04, -0.5
RUN = """
import sys, ssepld
for s in map(float, sys.argv[2:]):
    print(ssepld.run(ssepld.SSEP(12), s=s, n_clones=200, t_obs=9, seed=1, n_lines=0).psi.item())
"""
#: Holds up each rename of a variant of that kernel until the other process is as far.
IN_STEP = """
import os, pathlib, sys, time
gate, replace, count = pathlib.Path(sys.argv[1]), os.replace, iter(range(99))
def in_step(draft, path):
    if "vector._evolve" in str(path):
        turn = next(count)
        (gate / f"{turn}.{os.getpid()}").touch()
        while len(list(gate.glob(f"{turn}.*"))) < 2:
            time.sleep(0.01)
    replace(draft, path)
os.replace = in_step
"""
NO_COMPILING = "import numba.core.compiler as compiler; del compiler.compile_extra\n"


def psi(s):
    return ssepld.run(ssepld.SSEP(12), s=s, n_clones=200, t_obs=9, seed=1, n_lines=0).psi.item()


def output(process):
    out, errors = process.communicate()
    assert process.returncode == 0, errors
    return out.split(), errors


@pytest.mark.slow
def test_processes_that_compile_at_once_leave_the_right_code_for_a_third(tmp_path):
    (gate := tmp_path / "gate").mkdir()
    options = PIPES | {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}}
    first = [python(IN_STEP + RUN, gate, s, **options) for s in (WEAK, STRONG)]
    expected = [repr(psi(s)) for s in (WEAK, STRONG)]
    assert [output(process)[0][0] for process in first] == expected
    assert len(list(gate.glob("0.*"))) == 2
    assert output(python(NO_COMPILING + RUN, gate, WEAK, STRONG, **options))[0] == expected

    # Even files that have changed places, or are cut short, are not believed.
    one, other = (tmp_path / "cache").rglob("vector._evolve.*")
    content = one.read_bytes()
    one.write_bytes(other.read_bytes())
    other.write_bytes(content[: len(content) // 2])
    assert output(python(RUN, gate, WEAK, STRONG, **options))[0] == expected


START = """
import numpy as np, ssepld
model, rows = ssepld.SSEP(60), np.zeros((1, 1), np.uint64)
{between}
model.start(rows, np.arange(1), 1)
print(rows.item())
"""


@pytest.fixture
def installed(tmp_path):
    """Give a function that draws a state with a copy of the package, and a file that it inlines."""
    shutil.copytree(PACKAGE, tmp_path / "ssepld", ignore=shutil.ignore_patterns("__pycache__"))
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}

    def draw(between=""):
        return output(python(START.format(between=between), cwd=tmp_path, env=environment, **PIPES))

    return draw, tmp_path / "ssepld" / "compiled" / "streams.py"


@pytest.mark.slow
def test_a_change_to_an_inlined_helper_reaches_the_machine_code(installed, tmp_path):
    draw, streams = installed
    before = draw()
    assert draw(NO_COMPILING) == before
    streams.write_text(streams.read_text("utf-8").replace("b, 17)", "b, 18)"), "utf-8")
    assert draw() != before
    assert len(list(tmp_path.rglob("*.kernel"))) == 1, "the old code is removed"


def test_code_compiled_during_an_upgrade_is_not_kept(installed, tmp_path):
    draw, streams = installed
    draw(f"open({str(streams)!r}, 'a').write('#')")
    assert not list(tmp_path.rglob("*.kernel"))


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["full", "unwritable"])
def test_a_run_goes_on_without_a_cache(tmp_path, fault):
    resource = pytest.importorskip("resource")
    (tmp_path / "file").touch()
    folder = tmp_path / ("cache" if fault == "full" else "file")
    limit = (0, 0) if fault == "full" else resource.getrlimit(resource.RLIMIT_FSIZE)
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(folder), "PYTHONWARNINGS": "always"}}
    options["preexec_fn"] = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limit)
    values, errors = output(python(RUN, "", WEAK, **PIPES, **options))
    assert values == [repr(psi(WEAK))]
    assert errors.count("Set NUMBA_CACHE_DIR") == 1
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["file"]


@pytest.mark.parametrize("method", ["_rebuild", "_reduce"])
def test_a_kernel_is_compiled_when_numbas_private_methods_have_gone(tmp_path, monkeypatch, method):
    def double(x):
        return 2 * x

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "_first_failure", threading.Lock())
    if method == "_rebuild":
        kernel(double)(1)
        assert len(list(tmp_path.rglob("*.kernel"))) == 1
    monkeypatch.delattr(numba.core.compiler.CompileResult, method)
    with pytest.warns(SsepldWarning, match=f"cannot be kept with Numba.*{method}"):
        assert kernel(double)(4) == 8


def test_the_stamp_follows_every_import():
    """Hold the quick search for imports against Python's own parser."""
    for file in PACKAGE.rglob("*.py"):
        with warnings.catch_warnings(action="ignore"):
            nodes = list(ast.walk(ast.parse(file.read_bytes())))
        names = [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
        for node in (node for node in nodes if isinstance(node, ast.ImportFrom)):
            names += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
        stems = [PACKAGE.parent.joinpath(*name.split(".")) for name in names]
        files = [f for stem in stems for f in (stem.with_suffix(".py"), stem / "__init__.py")]
        assert {f for f in files if f.is_file()} <= {*sources.files_behind(file)}, file


def test_no_kernel_uses_numbas_own_cache():
    calls = [
        (file, node)
        for file in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(file.read_bytes()))
        if isinstance(node, ast.Call)
    ]
    assert not [file for file, call in calls if any(k.arg == "cache" for k in call.keywords)]
