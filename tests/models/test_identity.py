"""Users' functions are known by their code and constants."""

import functools
import importlib.util
import json
import shutil
import zipfile
from pathlib import Path

import numba
import numpy as np
import pytest
import release_support

import ssepld
from ssepld.errors import FileError
from ssepld.models.functions.identity import identify

SOURCE = """
import math
import numpy as np
least, table, unused = 12, {"a": np.arange(3)}, 1

def helper(n):
    return sum(x for x in n) >= least

def jammed(n):
    'Says nothing.'
    return math.sqrt(helper(n) * table["a"][1]) * 1.0 + 0 * n.mean()
"""


def imported(folder, text):
    path = folder / f"user_{len(list(folder.glob('*.py')))}.py"
    path.write_text(text)
    spec = importlib.util.spec_from_file_location("user", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("= 12,", "= 19,", False),
        (">= least", "> least", False),
        ("arange(3)", "arange(4)", False),
        ("math.sqrt", "math.exp", False),
        ("}, 1\n", "}, 2\nmean = 5\n", True),
        ("'Says nothing.'", "# A remark.\n", True),
    ],
)
def test_what_runs_counts_and_nothing_else(tmp_path, old, new, same):
    one, other = (imported(tmp_path, text).jammed for text in (SOURCE, SOURCE.replace(old, new)))
    assert (identify(one).source == identify(other).source) == same


def test_the_source_hash_is_the_same_in_every_python(tmp_path):
    """CI also runs this under the newest Python that it finds."""
    assert identify(imported(tmp_path, SOURCE).jammed).source == "866b340ba221ccaf"


def test_a_file_edited_since_its_import_is_not_believed(tmp_path):
    module = imported(tmp_path, SOURCE)
    Path(module.__file__).write_text(SOURCE.replace(">= least", "<= least"))
    assert identify(module.jammed).source == ""


def test_partials_objects_and_lambdas_on_one_line():
    class Above:
        def __init__(self, least):
            self.least = least

        def __call__(self, n):
            return n.sum() > self.least

    functions = [Above(1), Above(2), *(functools.partial(np.dot, b=[x]) for x in (1, 2))]
    functions += [lambda n: n[0] + 1, lambda n: n[0] - 1]
    assert len({identify(function).source for function in functions} - {""}) == 6
    assert identify(Above(1)) == identify(functions[0])


def clone(path, **options):
    return ssepld.run(ssepld.SSEP(30), 5, n_clones=20, t_obs=20, seed=1, checkpoint=path, **options)


@pytest.mark.parametrize("role", ["observe", "guide"])
def test_an_edit_that_no_typical_state_shows_is_refused(tmp_path, role):
    def crowded(n):
        return 1.0 * (n[:15].sum() >= least)

    least = 14
    first = clone(tmp_path / "c", **{role: crowded})
    assert clone(tmp_path / "c", **{role: crowded}).identical(first)
    least = 15
    with pytest.raises(FileError, match=r"constants of .* have changed"):
        clone(tmp_path / "c", **{role: crowded})


def test_a_compiled_function_runs_with_the_constants_of_now(tmp_path):
    text = "import numba\nscale = 1\n@numba.njit\ndef total(n):\n    return scale * n.sum()"
    module = imported(tmp_path, text)
    assert module.total(np.ones(2, np.int64)) == 2 and numba.extending.is_jitted(module.total)
    module.scale = 2
    assert (clone(None, observe=module.total).total == 30).all()


def as_from_another_python(path):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["checkpoint.json"])
    (point,) = manifest["points"]
    point["functions"] = {role: [f[0], "other", "3.9"] for role, f in point["functions"].items()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"checkpoint.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)


def test_another_python_is_survived_or_named(tmp_path):
    call = release_support.stored_calls()["lattice"] | {"checkpoint": tmp_path / "a"}
    first = ssepld.run(**call)
    as_from_another_python(tmp_path / "a")
    assert ssepld.run(**call).identical(first)
    typed = eval("lambda n: n[0]")
    clone(tmp_path / "b", observe=typed)
    as_from_another_python(tmp_path / "b")
    with pytest.raises(FileError, match=r"Resume with Python 3\.9"):
        clone(tmp_path / "b", observe=typed)


def test_an_old_checkpoint_of_other_rules_names_both_causes(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "fixtures" / "format1_lattice.ckpt", tmp_path)
    rules = {"rate": lambda state, site, move: 1.0, "jump": release_support._flip, "reach": 1}
    rules |= {"initial": [1, 0, 0, 1, 0, 0], "observables": {"excited": release_support._excited}}
    model = ssepld.LatticeModel(6, **rules, name="Spins")
    with pytest.raises(FileError, match="or else the minor version of Python"):
        ssepld.run(**release_support.stored_calls()["lattice"] | {"model": model}, checkpoint=path)
