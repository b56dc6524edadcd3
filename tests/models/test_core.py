"""The core of a model is enough for cloning, and what it lacks is refused in plain words."""

import ast
from pathlib import Path

import numpy as np
import pytest
from core_process import OrnsteinUhlenbeck
from resume_support import Stop

import ssepld
from ssepld.cloning.loop import Cloning
from ssepld.errors import InputError, SolverError

MODEL = OrnsteinUhlenbeck()
CALL = {"s": 0.5, "n_clones": 2000, "t_obs": 10, "seed": 1, "progress": False}


def assert_near(values, expected):
    values = np.asarray(values)
    assert abs(values.mean() - expected) < 4 * values.std(ddof=1) / np.sqrt(len(values))


@pytest.mark.parametrize("guide", [None, lambda x: -0.5 * x[0]], ids=["plain", "guided"])
def test_a_run_matches_the_closed_form(guide):
    result = ssepld.run(MODEL, **CALL, n_runs=24, guide=guide, observe=lambda x: x[0])
    assert_near(result.psi, MODEL.psi(0.5, 10))
    assert_near(result.mean_rate, -4 * MODEL.psi(0.5, 10))
    assert (result.custom == result.x).all()  # a user's function sees the real number
    assert_near(result.x.sel(time=5).mean("line"), -(1 - np.exp(-5)))
    assert_near(result.x.sel(time=10).mean("line"), -0.5)


def test_it_is_diagnosed_and_checked():
    assert ssepld.diagnose(ssepld.run(MODEL, **CALL | {"t_obs": 200}, n_runs=2)).ok
    assert not ssepld.diagnose(ssepld.run(MODEL, **CALL | {"t_obs": 3})).ok
    assert "replays exactly" in repr(ssepld.check_model(MODEL))


def test_estimate_matches_the_closed_form():
    with pytest.warns(UserWarning, match="does not allow these checks: other phases"):
        best = ssepld.estimate(MODEL, s=0.5, rtol=0.02, seed=1, progress=False)
    assert best.converged and best.mean_rate_err < 0.0101
    assert abs(best.psi - 0.25) < 3 * best.psi_err
    assert abs(best.mean_rate + 1) < 3 * best.mean_rate_err


def test_a_checkpoint_resumes_to_the_same_bits(tmp_path, monkeypatch):
    whole, step, done = ssepld.run(MODEL, **CALL), Cloning.__next__, []

    def counted(self):
        done.append(self.done)
        if len(done) == 12:
            raise Stop
        return step(self)

    monkeypatch.setattr(Cloning, "__next__", counted)
    kept = {"checkpoint": tmp_path / "c", "checkpoint_every": 1e-9}
    with pytest.raises(Stop):
        ssepld.run(MODEL, **CALL, **kept)
    assert ssepld.run(MODEL, **CALL, **kept).identical(whole)
    assert done[12] > 0


@pytest.mark.parametrize(
    ("call", "error", "instead"),
    [
        (lambda: ssepld.run(MODEL, **CALL, dynamics="steered"), InputError, "give guide as a"),
        (lambda: ssepld.run(MODEL, **CALL, guide="auto"), InputError, "give guide as a"),
        (lambda: ssepld.exact(MODEL, s=0.5), SolverError, "ssepld.estimate"),
        (lambda: ssepld.theory.exact_guide(MODEL, s=0.5), SolverError, "ssepld.estimate"),
        (lambda: ssepld.theory.spectral_gap(MODEL, s=0.5), SolverError, "ssepld.estimate"),
    ],
)
def test_a_missing_capability_points_to_another_way(call, error, instead):
    with pytest.raises(error, match=f"OrnsteinUhlenbeck.*{instead}"):
        call()


def test_no_two_files_import_each_other():
    root = Path(ssepld.__file__).parent
    files = {
        ".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in root.rglob("*.py")
    }
    imports = set()
    for module, path in files.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                inner = f"{node.module}.{alias.name}"
                imports.add((module, inner if inner in files else node.module))
    assert ("ssepld.cloning.loop", "ssepld.cloning.problem") in imports
    assert not {(a, b) for a, b in imports if a < b and (b, a) in imports}
