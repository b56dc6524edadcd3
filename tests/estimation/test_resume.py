"""`estimate` goes on from its checkpoint."""

import shutil
from pathlib import Path

import pytest
from resume_support import Stop

import ssepld
from ssepld.entry.execute import Executor
from ssepld.errors import FileError
from ssepld.guides.fit import Fit

CHAIN = ssepld.MarkovChain([[0, 5, 0.1], [5, 0, 0], [1, 0, 0]])
CALL = {"s": [0.1, 0.3], "rtol": 0.02, "seed": 1, "threads": 1}
STORED = Path(__file__).parents[1] / "fixtures" / "format1_estimate.ckpt"


@pytest.fixture
def runs(monkeypatch):
    """List the finished runs of the stages. An entry of ``limit`` stops the work after so many."""
    finished, limit, run = [], [], Executor.run

    def counted(self, problems, report, deliver):
        def count(index, record):
            deliver(index, record)
            if problems[index].run >= 0:
                finished.append(problems[index].run)
            if [len(finished)] == limit:
                raise Stop

        run(self, problems, report, count)

    monkeypatch.setattr(Executor, "run", counted)
    return finished, limit


@pytest.mark.parametrize(
    "model",
    [pytest.param(CHAIN, marks=pytest.mark.slow), ssepld.SSEP(10), ssepld.SSEP(6, 1)],
    ids=repr,
)
def test_a_broken_search_ends_as_an_unbroken_one(tmp_path, runs, monkeypatch, model):
    finished, limit = runs
    whole, total = ssepld.estimate(model, **CALL), len(finished)
    limit.append(2 * total - 5)
    with pytest.raises(Stop):
        ssepld.estimate(model, **CALL, checkpoint=tmp_path / "c")
    if model.features(0):
        monkeypatch.delattr(Fit, "run")  # the guides come from the file
    resumed = ssepld.estimate(model, **CALL | {"seed": None}, checkpoint=tmp_path / "c")
    assert len(finished) == 2 * total
    assert resumed.drop_vars("seconds").identical(whole.drop_vars("seconds"))


def test_a_tighter_tolerance_builds_on_what_is_there(tmp_path, runs):
    first = ssepld.estimate(CHAIN, **CALL | {"s": 0.1}, checkpoint=tmp_path / "c")
    runs[0].clear()
    rtol = float(1.5 * first.mean_rate_err / first.mean_rate)
    second = ssepld.estimate(CHAIN, **CALL | {"s": 0.1, "rtol": rtol}, checkpoint=tmp_path / "c")
    assert second.converged and min(runs[0]) == 2 * first.n_runs


def test_a_stored_search_resumes(tmp_path, runs):
    best = ssepld.estimate(CHAIN, **CALL | {"s": 0.1}, checkpoint=shutil.copy(STORED, tmp_path))
    assert best.converged and min(runs[0]) == 9
    assert abs(best.psi - ssepld.exact(CHAIN, s=0.1).psi) < 4 * best.psi_err


def test_another_calls_file_is_refused(tmp_path):
    path = Path(shutil.copy(STORED, tmp_path))
    for change, named in (({"s": 0.2}, "s="), ({"s": 0.1, "seed": 2}, "seed=")):
        with pytest.raises(FileError, match=f"other parameters: it has {named}"):
            ssepld.estimate(CHAIN, **CALL | change, checkpoint=path)
    with pytest.raises(FileError, match="other parameters"):
        ssepld.run(CHAIN, s=0.1, checkpoint=path)
    assert path.read_bytes() == STORED.read_bytes()
    with pytest.raises(FileError, match="written by run"):
        ssepld.estimate(
            CHAIN, s=0.1, checkpoint=shutil.copy(STORED.with_name("format1.ckpt"), path)
        )
