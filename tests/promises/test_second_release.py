"""Programs and checkpoints of release 0.2 keep working. Its record is in tests/fixtures."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import release_support
from second_release_support import stored_calls

import ssepld

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASE = json.loads((FIXTURES / "release_0.2.json").read_text(encoding="utf-8"))


def test_every_argument_keeps_its_place_and_its_default():
    now = release_support.signatures()
    for name, old in RELEASE["signatures"].items():
        positional = [each for each in old if each[1].startswith("POSITIONAL")]
        assert now[name][: len(positional)] == positional, name
        assert all(each in now[name] for each in old), name
        assert all(each[2] is not None for each in now[name] if each not in old), name


@pytest.mark.parametrize("part", ["members", "flags", "datasets"])
def test_nothing_that_was_there_has_gone(part):
    now = getattr(release_support, part)()
    assert not [(name, x) for name, old in RELEASE[part].items() for x in {*old} - {*now[name]}]


@pytest.mark.parametrize("name", RELEASE["stored_calls"])
def test_a_half_finished_checkpoint_ends_as_it_would_have_then(name, tmp_path):
    path = shutil.copy(FIXTURES / f"format1_0.2_{name}.ckpt", tmp_path)
    with np.load(path) as stored:
        assert 0 < stored["history/done"] < len(stored["history/log_growth"])
    result = ssepld.run(**stored_calls()[name], checkpoint=path)
    for variable, values in RELEASE["stored_calls"][name].items():
        np.testing.assert_allclose(result[variable], values, rtol=1e-9)
    np.testing.assert_allclose(result.increment.sum("time"), result.line_total, rtol=1e-5)
