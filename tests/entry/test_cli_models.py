"""Any built-in model from the shell, and its exact values."""

import math
import re
import signal
import sys

import pytest
from cluster_support import mpiexec
from hypothesis import given, settings
from hypothesis import strategies as st
from resume_support import NO_HANG, wait_until

import ssepld
from ssepld.cli import estimate, main
from ssepld.errors import SolverError

CHAIN = "MarkovChain([[0, 1], [3, 0]])"
#: The top eigenvalue of that chain's tilted generator at s = 0.3.
PSI = -2 + math.sqrt(1 + 3 * math.exp(-0.6))
ESTIMATE = ["estimate", "--model", CHAIN, "--s", "0.3", "--threads", "1", "-q"]
SMALL = ["--s", "0.1", "--n-clones", "20", "--t-obs", "5", "--seed", "1", "--threads", "1"]


@pytest.mark.parametrize(
    ("typed", "build", "named"),
    [
        (
            " ssepld.MarkovChain([[0, 1], [3, 0]], state=[−1, 2]) ",
            lambda: ssepld.MarkovChain([[0, 1], [3, 0]], state=[-1, 2]),
            "MarkovChain with n_states=2",
        ),
        pytest.param(
            "East(6, c=.5, boundary=‘open’)",
            lambda: ssepld.East(6, c=0.5, boundary="open"),
            "East with L=6, c=0.5, boundary=open",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_run_gives_what_the_library_gives(typed, build, named, tmp_path, capsys):
    assert main(["run", "--model", typed, *SMALL, "-o", str(tmp_path / "r.nc")]) == 0
    expected = ssepld.run(build(), s=0.1, n_clones=20, t_obs=5, seed=1, n_runs=4, threads=1)
    assert ssepld.load(tmp_path / "r.nc").psi.equals(expected.psi)
    out = capsys.readouterr().out
    assert out.startswith(f"{named} at s=0.1, seed 1\n")
    mean, error = map(float, re.search(r"mean_rate = (\S+) ± (\S+)", out).groups())
    assert mean == pytest.approx(float(expected.mean_rate.mean()), abs=error / 10)


def test_the_ssep_prints_the_same_by_either_name(capsys):
    main(["run", "--L", "8", "--N", "3", *SMALL])
    by_flags = capsys.readouterr().out
    assert by_flags.startswith("SSEP with L=8, N=3 at λ=6.4 (s=0.1), seed 1\n")
    assert re.findall(r"^  (...) = ", by_flags, re.M) == ["psi", "phi", "k  "]
    main(["run", "--model", "SSEP(8, N=3)", *SMALL])
    assert capsys.readouterr().out == by_flags


@pytest.mark.parametrize(
    ("typed", "hint"),
    [
        ("east(10, 0.5)", "Did you mean 'East'?"),
        ("TASEP(10)", "Did you mean 'ASEP'?"),
        ("Cluster(2)", "not a built-in model"),
        ("East", "The parameters are East(L, c, boundary='periodic', counters=None)."),
        ("East(10)", "'c'"),
        ("East(l=10, c=0.5)", "Did you mean 'L'?"),
        ("East(10, 0.5, boundry='open')", "Did you mean 'boundary'?"),
        ("East(10, 0.5, boundary=open)", "write 'open'"),
        ("East(10, c=1/2)", "'1/2' is not a plain value"),
        ("East(10, c=0.5, c=0.4)", "c is given twice"),
        ("East(10, c=0,5)", "cannot be read"),
        ("East(10, c=0.5", "never closed, at character 5"),
        ("East(10, c=−0.5)", "c=-0.5 is not a concentration"),
        ("East(**{'L': 10})", "name=value"),
        ("East(10, 0.5).name", "not one model"),
        ("", "cannot be read"),
        pytest.param("(" * 5000, "cannot be read", id="deep"),
        ("SSEP(open('made', 'w'))", "nothing is computed"),
    ],
)
def test_a_mistyped_model_gets_one_line_of_advice(typed, hint, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["run", "--model", typed, *SMALL]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert line.startswith("error: --model") and hint in line and len(line) < 400
    assert not list(tmp_path.iterdir())


PIECES = [*"()[]{},=*-.'\\\0 ", "L", "N=", "4", "1e999", "2j", "None", "True", "'a'", "b''", "..."]


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.sampled_from(["SSEP", "MarkovChain"]), st.lists(st.sampled_from(PIECES), max_size=5))
def test_mangled_text_never_ends_in_a_traceback(name, pieces):
    assert main(["exact", f"--model={name}({''.join(pieces)})", "--s", "1e999"]) == 2


def test_the_sseps_flags_do_not_mix_with_another_model(capsys):
    assert main(["run", "--model", "ASEP(8)", "--N", "3", *SMALL]) == 2
    assert main(["run", "--model", CHAIN, "--lam", "1"]) == 2
    for model in (["--model", CHAIN, "--L", "8"], []):
        with pytest.raises(SystemExit):
            main(["run", *model, *SMALL])
    errors = capsys.readouterr().err
    assert all(text in errors for text in ("--N goes with", "Give s.", "not allowed", "required"))


def test_exact_prints_and_saves(tmp_path, capsys):
    assert main(["exact", "--model", CHAIN, "--s", "0.3", "-o", str(tmp_path / "e.nc")]) == 0
    assert f"psi           = {PSI:.7g}\n" in capsys.readouterr().out
    assert float(ssepld.load(tmp_path / "e.nc").psi) == pytest.approx(PSI)
    assert main(["exact", "--L", "8", "--lam", "0", "28", "--t-obs", "1", "10"]) == 0
    printed = re.findall(r"λ=(\d+).*t_obs=(\d+).*\n.*\n.*\n  k += (\S+)", capsys.readouterr().out)
    assert [place for *place, _ in printed] == [["0", "1"], ["0", "10"], ["28", "1"], ["28", "10"]]
    assert [float(k) for *_, k in printed] == pytest.approx([4 / 7, 4 / 7, 0.3282, 0.2422], 1e-3)


def test_exact_hands_on_only_what_is_given_and_prints_errors(monkeypatch, capsys):
    answer, calls = ssepld.exact(ssepld.SSEP(4), s=0).assign(psi=1.5, psi_err=2e-4), []
    monkeypatch.setattr(ssepld, "exact", lambda model, **more: calls.append(more) or answer)
    main(["exact", "--L", "4", "--s", "0"])
    main(["exact", "--L", "4", "--s", "0", "--method", "mps", "--rtol", "1e-3"])
    assert calls == [{"s": 0}, {"s": 0, "method": "mps", "rtol": 1e-3}]
    assert "= 1.50000 ± 0.00020\n" in capsys.readouterr().out


@pytest.fixture
def estimated(monkeypatch):
    """Stand in for the search, since these tests are about what follows it."""
    found = ssepld.exact(ssepld.MarkovChain([[0, 1], [3, 0]]), s=0.3).assign_attrs(seed="1")
    found = found.assign(psi=-0.37, psi_err=0.01, mean_rate_err=0.01, converged=True)
    found = found.assign(seconds=1.0, n_runs=8, n_clones=100)
    monkeypatch.setattr(ssepld, "estimate", lambda *arguments, **more: found)


def test_an_estimate_of_any_model_has_the_exact_value_beside_it(capsys):
    assert main([*ESTIMATE, "--rtol", "0.05", "--seed", "1"]) == 0
    beside = re.search(r"psi += (\S+) ± (\S+) +exact (\S+)", capsys.readouterr().out)
    value, error, exact = map(float, beside.groups())
    assert exact == pytest.approx(PSI, rel=1e-6) and abs(value - PSI) < 4 * error


@pytest.mark.parametrize("interrupted", [False, True])
def test_a_slow_exact_solve_holds_nothing_up(interrupted, estimated, tmp_path, capsys, monkeypatch):
    solve, printed = ssepld.exact, []

    def slow(model, s):
        assert float(ssepld.load(tmp_path / "e.nc").psi) == -0.37
        wait_until(lambda: "Converged" in sys.stdout.getvalue(), 20)
        printed.append(sys.stdout.getvalue())
        if interrupted:
            raise KeyboardInterrupt
        return solve(model, s=s)

    monkeypatch.setattr(ssepld, "exact", slow)
    monkeypatch.setattr(estimate, "_PATIENCE_SECONDS", 0.01)
    assert main([*ESTIMATE, "-o", str(tmp_path / "e.nc")]) == 130 * interrupted
    out = capsys.readouterr().out
    assert "-0.370 ± 0.010\n" in printed[0] and out.count("Converged") == 1
    assert (f"exact {PSI:.7g}" in out) != interrupted


@pytest.mark.parametrize(
    ("error", "status"), [(SolverError, 0), (MemoryError, 0), (KeyboardInterrupt, 130), (None, 130)]
)
def test_a_failed_exact_solve_loses_nothing(error, status, estimated, capsys, monkeypatch):
    def failing(model, s):
        if error:
            raise error
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(ssepld, "exact", failing)
    assert main(ESTIMATE) == status
    out, err = capsys.readouterr()
    assert "-0.370 ± 0.010\n" in out and ("warning" in err) == (error is MemoryError)
    assert main([*ESTIMATE, "--no-exact"]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("command", [["exact"], ["estimate", "--rtol", "0.05", "--seed", "1"]])
def test_under_mpiexec_one_rank_prints(command):
    job = mpiexec(2, "-m", "ssepld", *command, "--model", CHAIN, "--s", "0.3")
    out, errors = job.communicate(timeout=NO_HANG)
    assert (job.returncode, out.count(f"{PSI:.7g}")) == (0, 1), errors
