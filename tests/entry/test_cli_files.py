"""A model from a data file or from a Python file, in the shell."""

import math
import re
import sys
from pathlib import Path

import pytest
from cluster_support import mpiexec
from resume_support import NO_HANG

import ssepld
from ssepld.cli import main

SBML = Path(__file__).parents[1] / "fixtures" / "sbml"
#: The top eigenvalue at s = 0.3, for the jumps of a chain of two states with the rates 1 and 3.
PSI = -2 + math.sqrt(1 + 3 * math.exp(-0.6))
SMALL = ["--s", "0.1", "--n-clones", "40", "--t-obs", "5", "--threads", "1", "-q"]
FILES = {
    "rates.csv": ";off;on\noff;0;1\non;3,0;0\n",
    "my (1).txt": "0 1 1\n1 0 1\n1 0 2\n",
    "cli_neighbour.py": "def rate(X):\n    return 4 / (1 + X)\n",
    "models.py": """import ssepld
from cli_neighbour import rate

def switch(back=3):
    return ssepld.MarkovChain([[0, 1], [back, 0]])

def feedback():
    return ssepld.Reactions({"0 -> X": lambda X: 2 * rate(X), "X -> 0": 1})

ready, size = switch(), 4
if __name__ == "__main__":
    raise SystemExit("This is not for the command line.")
""",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.mark.parametrize(
    "model",
    [
        ["rates.csv"],
        ["rates.csv", "--jumps", "off->on=2.5", "on -> off=−0.5", "--initial", "on"],
        ["rates.csv", "--jumps", "[[0, 2], [0, 0]]", "--separator", ";", "--decimal", ","],
        ["my (1).txt", "--layout", "edges", "--separator", "space"],
        ["models.py:ready"],
        ["models.py:switch"],
        ["./models.py:switch(back=3.0)"],
        ["MarkovChain.from_edges([0, 1], [1, 0], [1, 3])"],
        ["Reactions({'A <-> B': (1, 3)}, {'A': 1})"],
    ],
    ids=" ".join,
)
def test_one_chain_by_every_way_in(model, capsys):
    assert main(["exact", "--model", *model, "--s", "0.3"]) == 0
    assert float(re.search(r"psi += (\S+)", capsys.readouterr().out)[1]) == pytest.approx(PSI, 1e-6)


def test_states_and_steps(capsys):
    assert main(["exact", "--model", "rates.csv", "--state", "on=2", "--s", "0"]) == 0
    assert main(["exact", "--model", "DiscreteChain([[.8, .2], [.2, .8]])", "--s", "0"]) == 0
    assert re.findall(r"mean_rate += (\S+)", capsys.readouterr().out) == ["0.5", "0.2"]


def test_sbml_runs_as_a_job_array(capsys):
    path = SBML / "antimony_dimer.xml"
    observable = ["--jumps", "binding=(1,-1)", "--state", "D=0.5"]
    for seed in "12":
        job = ["--seed", seed, "-o", f"job_{seed}.nc"]
        assert main(["run", "--model", str(path), *observable, *SMALL, *job]) == 0
    assert capsys.readouterr().out.startswith("Reactions with n_species=2 at s=0.1, seed 1\n")
    model = ssepld.read_model(path, {"binding": (1, -1)}, {"D": 0.5})
    expected = ssepld.run(model, s=0.1, n_clones=40, t_obs=5, seed=2, n_runs=4, threads=1)
    joined = ssepld.load("job_*.nc").psi
    assert joined.size == 8 and {*expected.psi.values} < {*joined.values}


@pytest.mark.parametrize(
    ("model", "hint"),
    [
        (["my (1).txt"], "--layout='matrix' or --layout='edges'"),
        (["rates.cvs"], "rates.cvs does not exist"),
        (["rates.csv", "--state", "on=0,5"], "ambiguous"),
        (["rates.csv", "--state", "on=1", "on=2"], "each name once"),
        (["rates.csv", "--state", "onn=1"], "Did you mean 'on'?"),
        (["rates.csv", "--values", "rate"], "Did you mean 'rates'?"),
        (["East(4, 0.5)", "--jumps", "1"], "--jumps goes with"),
        (["model.py:ready"], "model.py does not exist"),
        (["models.py"], "The file has switch, feedback, ready."),
        (["models.py:swich"], "Did you mean 'switch'?"),
        (["models.py:size"], "no model"),
        (["models.py:switch(bak=1)"], "Did you mean 'back'?"),
        (["models.py:switch(-1)"], "line 5 of models.py raised InputError"),
    ],
)
def test_a_mistake_gets_one_line_of_advice(model, hint, capsys):
    assert main(["exact", "--model", *model, "--s", "0"]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert hint in line


@pytest.mark.slow
@pytest.mark.parametrize("model", ["models.py:feedback", str(SBML / "gillespy2_gene.xml")])
def test_ranks_give_the_bits_of_one_process(model, tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    command = ["run", "--model", str(tmp_path / model), *SMALL, "--seed", "1", "-o"]
    job = mpiexec(2, "-m", "ssepld", *command, "ranks.nc")
    _, errors = job.communicate(timeout=NO_HANG)
    assert job.returncode == 0, errors
    assert main([*command, "alone.nc"]) == 0
    assert ssepld.load("ranks.nc").psi.equals(ssepld.load("alone.nc").psi)
