"""Programs and checkpoints of release 0.1 keep working. Its record is in tests/fixtures."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import release_support

import ssepld
from ssepld.cloning.loop import Cloning

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASE = json.loads((FIXTURES / "release_0.1.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", RELEASE["signatures"])
def test_every_call_still_binds_to_the_same_arguments(name):
    old, new = RELEASE["signatures"][name], release_support.signatures()[name]
    named = [parameter for parameter in old if not parameter[1].startswith("VAR")]
    if name == "ssepld.sweep":  # its **options were the keywords of run
        named += [p for p in RELEASE["signatures"]["ssepld.run"] if p[1] == "KEYWORD_ONLY"]
    else:
        assert all(parameter in new for parameter in old)
    positional = [parameter for parameter in named if parameter[1] != "KEYWORD_ONLY"]
    assert new[: len(positional)] == positional
    assert all(parameter in new for parameter in named)
    added = [parameter for parameter in new if parameter not in old + named]
    assert all(default is not None for _, _, default in added), "a new argument is required"


@pytest.mark.parametrize("part", ["members", "flags", "datasets"])
def test_nothing_that_was_there_has_gone(part):
    now = getattr(release_support, part)()
    gone = {name: sorted({*old} - {*now[name]}) for name, old in RELEASE[part].items()}
    assert not {name: lost for name, lost in gone.items() if lost}


@pytest.mark.parametrize("name", ["own_functions", "lattice"])
def test_a_seeded_run_keeps_its_sample(name):
    dynamics = {"lattice": "bkl"}.get(name)  # the default is now the table
    result = ssepld.run(**release_support.stored_calls()[name], dynamics=dynamics)
    for variable, values in RELEASE["stored_calls"][name].items():
        np.testing.assert_allclose(result[variable], values, rtol=1e-12)


@pytest.mark.parametrize("name", RELEASE["stored_calls"])
def test_a_half_finished_checkpoint_resumes(name, tmp_path, monkeypatch):
    path = shutil.copy(FIXTURES / f"format1_{name}.ckpt", tmp_path)
    with np.load(path) as stored:
        done, growth = int(stored["history/done"]), stored["history/log_growth"]
    evolved, step = [], Cloning.__next__

    def counted(cloning):
        interval = step(cloning)
        if cloning.problem.seed == release_support.SIZES["seed"]:  # and not a guide's pilot
            evolved.append((cloning.problem.run, interval))
        return interval

    monkeypatch.setattr(Cloning, "__next__", counted)
    result = ssepld.run(**release_support.stored_calls()[name], checkpoint=path)
    assert evolved == [(1, interval) for interval in range(done + 1, len(growth) + 1)]
    assert (result.log_growth[1, :done] == growth[:done]).all()
    increments = result[result.attrs["increment"]].sum("time")
    np.testing.assert_allclose(increments, result.line_total, rtol=1e-6)  # the lines replay
    # The automatic guide may have changed since, and with it the second half of the second run.
    kept = slice(1 if name == "auto_guide" else 2)
    for variable, values in RELEASE["stored_calls"][name].items():
        np.testing.assert_allclose(result[variable][kept], values[kept], rtol=1e-12)
    assert result.psi[1] == pytest.approx(RELEASE["stored_calls"][name]["psi"][1], rel=0.1)
