"""Matrix Market, as SciPy writes it, and PRISM's explicit files."""

import io
import re

import numpy as np
import pytest
from hypothesis import given, settings
from reader_support import mangled, same
from scipy import sparse
from scipy.io import mmwrite

import ssepld
from ssepld import DiscreteChain, MarkovChain, read_model
from ssepld.errors import InputError, SsepldError

RATES = np.array([[0, 1.5, 0.25], [2, 0, 0], [0.5, 3, 0]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"
QUEUE = {
    "tra": "# Transitions (CTMC)\n3 5\n0 1 2 in\n1 0 3 out\n1 0 1/2 lost\n1 2 2 in\n2 1 3 out\n",
    "lab": '# Labels\n0="init" 1="deadlock" 2="full"\n1: 0\n2: 2\n',
    "srew": '# Reward structure "r"\n# State rewards\n3 2\n1 1\n2 2\n',
    "trew": "3 1\n2 1 7\n",
}


def queue(increment, state):
    ends = [0, 1, 1, 1, 2], [1, 0, 0, 2, 1]
    return MarkovChain.from_edges(*ends, [2, 3, 0.5, 2, 3], increment, state=state, initial=1)


def written(matrix):
    mmwrite(file := io.BytesIO(), matrix)
    return file.getvalue().decode()


def export(folder, files):
    for extension, content in files.items():
        (folder / f"queue.{extension}").write_text(content, encoding="utf-8")
    return folder / "queue.tra"


@pytest.mark.parametrize("form", [np.array, sparse.coo_array])
@pytest.mark.parametrize("rates", [RATES, RATES + RATES.T, (4 * RATES).astype(int)])
def test_matrix_market_gives_the_matrix(rates, form, read, tmp_path):
    current = np.array([[0, 1, -2], [-1, 0, 3], [2, -3, 0]])
    (tmp_path / "current.mtx").write_text(written(form(current)))
    assert "skew-symmetric" in written(form(current))
    model = read(written(form(rates)), tmp_path / "current.mtx", extension="mtx")
    assert same(model, MarkovChain(rates, current))


@pytest.mark.parametrize(
    ("extension", "content", "message"),
    [
        ("mtx", BANNER + "2 2 2\n1 2 1,5\n2 1 1\n", "Line 3, column 3 holds '1,5'"),
        ("mtx", BANNER + "2 2 2\n0 1 1\n1 0 1\n", "Line 3, column 1 holds '0'"),
        ("mtx", BANNER + "2 2 3\n1 2 1\n2 1 1\n", "cut short"),
        ("mtx", BANNER + "2 3 1\n1 2 1\n", "square"),
        ("mtx", BANNER + "9000000 9000000 1\n1 2 1\n", "lists only 1 entries"),
        ("mtx", BANNER + f"{10**12} {10**12} 1\n1 2 1\n", "limit"),
        ("mtx", BANNER.replace("coordinate", "array") + "900000 900000\n1\n", "cut short"),
        ("mtx", BANNER.replace("real", "complex"), "'complex'"),
        ("tra", "9000000 1\n0 1 2\n", "lists only 1 entries"),
        ("tra", "2 2 2\n0 0 1 1\n1 0 0 1\n", "MDP"),
        ("tra", "# Transitions (IDTMC)\n2 2\n", "IDTMC"),
        ("tra", "2 2\n0 1 2\n1 2 2\n", "Line 3, column 2 holds '2'"),
        ("tra", "2 2\n0 1 1\n1 1 1\n", "values='rates'"),
        ("srew", "2 1\n0 1\n", "give the .tra"),
    ],
)
def test_a_fault_is_named(extension, content, message, read):
    with pytest.raises(InputError, match=re.escape(message)):
        read(content, extension=extension)


def test_prism_gives_the_start_and_the_rewards(tmp_path):
    path = export(tmp_path, QUEUE)
    assert same(read_model(path), queue([0, 0, 0, 0, 7], [0, 1, 2]))
    assert same(read_model(path, {"lost": 1}, 0), queue([0, 0, 1, 0, 0], None))
    for extension in ("srew", "trew"):
        (tmp_path / f"queue.{extension}").rename(tmp_path / f"queue1.{extension}")
    with pytest.raises(InputError, match="several reward structures"):
        read_model(path)
    assert same(read_model(path, 0, tmp_path / "queue1.srew"), queue(0, [0, 1, 2]))


def test_the_loop_that_prism_gives_a_deadlock_is_no_jump(tmp_path):
    files = {"tra": "2 2\n0 1 2\n1 1 1\n", "lab": '0="init" 1="deadlock"\n0: 0\n1: 1\n'}
    found = ssepld.exact(read_model(export(tmp_path, files)), s=0, t_obs=1)
    assert float(found.mean_rate) == pytest.approx(1 - np.exp(-2))


@pytest.mark.parametrize("lines", ["0 0 0.75\n0 1 0.25\n1 0 1\n", "0 0.75:0 0.25:1\n1 1:0\n"])
def test_both_forms_of_a_discrete_chain(lines, read):
    expected = DiscreteChain([[0.75, 0.25], [1, 0]])
    assert same(read("# Transitions (DTMC)\n2 3\n" + lines, extension="tra"), expected)
    assert same(read("2 3\n" + lines, extension="tra", values="probabilities"), expected)


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(mangled([written(RATES), written(sparse.coo_array(RATES + RATES.T))]))
def test_mangled_matrix_market_gives_a_model_or_an_error_of_ours(read, content):
    try:
        assert isinstance(read(content, extension="mtx"), MarkovChain | DiscreteChain)
    except SsepldError as error:
        assert str(error).startswith("model.mtx: ")


@pytest.mark.parametrize("extension", QUEUE)
def test_mangled_prism_gives_a_model_or_an_error_of_ours(extension, tmp_path):
    @settings(derandomize=True, max_examples=120, deadline=None, database=None)
    @given(mangled([QUEUE[extension], "3 3\n0 2:1 1:2\n1 3:0\n2\n"]))
    def check(content):
        try:
            model = read_model(export(tmp_path, QUEUE | {extension: content}))
            assert isinstance(model, MarkovChain | DiscreteChain)
        except SsepldError as error:
            assert str(error).startswith("queue.tra: ")

    check()
