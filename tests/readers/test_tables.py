"""A table gives the model of a clean one, however it was saved, or a message with the cause."""

import gzip
import re

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from reader_support import mangled, same

from ssepld import DiscreteChain, MarkovChain
from ssepld.errors import FileError, InputError, SsepldError
from ssepld.readers import read_model, text

RATES = [[0, 1.5, 0.25], [2, 0, 1250.5], [0.5, 3, 0]]
PLAIN = "0,1.5,0.25\n2,0,1250.5\n0.5,3,0\n"
LABELLED = ",b,a,é\nb,0,1.5,0.25\na,2,0,1250.5\né,0.5,3,0\n"
EDGES = "source,target,rate,increment\na,b,1.5,1\nb,é,1250.5,0\né,a,0.25,-1\na,b,3,0.5\nb,a,2,0\n"
NUMBERED = "0,1,1.5\n1,2,1250.5\n2,0,0.25\n1,0,2\n0,1,3\n"
MODELS = {
    PLAIN: MarkovChain(RATES),
    LABELLED: MarkovChain(RATES),
    EDGES: MarkovChain.from_edges(
        list("abéab"), list("béaba"), [1.5, 1250.5, 0.25, 3, 2], [1, 0, -1, 0.5, 0]
    ),
    NUMBERED: MarkovChain.from_edges([0, 1, 2, 1, 0], [1, 2, 0, 0, 1], [1.5, 1250.5, 0.25, 2, 3]),
}


def german(table):
    return table.replace(",", ";").replace(".", ",")


SAVED = {
    "as it is": str,
    "tabs": lambda t: t.replace(",", "\t"),
    "spaces": lambda t: t.replace(",", "   "),
    "spaces and decimal commas": lambda t: german(t).replace(";", " "),
    "padded": lambda t: t.replace(",", " , "),
    "decimal commas": german,
    "thousands": lambda t: german(t).replace("1250", "1.250"),
    "quoted decimal commas": lambda t: re.sub(r"[^;\n]+", r'"\g<0>"', german(t)).replace(";", ","),
    "hint for Excel": lambda t: "sep=;\n" + german(t),
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "UTF-16": lambda t: t.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "Windows": lambda t: t.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": lambda t: t.replace("\n", "\r").rstrip(),
    "packed": lambda t: gzip.compress(t.encode()),
    "title": lambda t: "Channel 7; rates, in 1/s\nVersion,3\n\n" + t + "\nMeasured in 2024\n",
    "remarks": lambda t: "# from the lab\n" + t.replace("\n", "\n# checked\n", 2),
    "empty rows": lambda t: t.replace("\n", "\n,,,\n  \n"),
    "margins": lambda t: "Title\n" + re.sub(r"(?m)^.+$", r",,\g<0>,,", t),
    "other numbers": lambda t: t.replace("0.25", "1/4").replace("1.5", "15E-01").replace("-", "−"),
    "Markdown": lambda t: re.sub(r"(?m)^.+$", r"|\g<0>|", t.replace(",", "|")).replace(
        "\n", "\n|---|---|\n", 1
    ),
}


@pytest.mark.parametrize("table", MODELS, ids=["plain", "labelled", "edges", "numbered"])
@pytest.mark.parametrize("way", SAVED)
def test_a_table_gives_one_model_however_it_is_saved(table, way, read):
    assert same(read(SAVED[way](table)), MODELS[table])


@pytest.mark.parametrize(
    "table",
    [
        "x,y,z\n" + PLAIN,
        "0,1,2\n" + PLAIN,
        "x,0,1.5,0.25\ny,2,0,1250.5\nz,0.5,3,0\n",
        "1,0,1.5,0.25\n2,2,0,1250.5\n3,0.5,3,0\n",
        ",0,1,2\n0,0,1.5,0.25\n1,2,0,1250.5\n2,0.5,3,0\n",
        '"x" "y" "z"\n"x" 0 1.5 0.25\n"y" 2 0 1250.5\n"z" 0.5 3 0\n',
        "from\\to,Z,X,Y\nx,0.25,0,1.5\ny,1250.5,2,0\nz,0,0.5,3\n",
        "z,y,x,state,note\n0.25,1.5,0,x,ok\n1250.5,0,2,y,\n0,3,0.5,z,new\n",
        ",to x,to y,to z\nfrom x,-,1.5,0.25\nfrom y,2,-,1250.5\nfrom z,0.5,3,-\n",
        ",i,j,k\ni,,1.5,0.25\nj,2,,1250.5\nk,0.5,3,\n",
        "i,j,k\n" + PLAIN,
        "-1.75,1.5,0.25\n2,-1252.5,1250.5\n0.5,3,-3.5\n",
        "i,j,value\n0,0,-1.75\n0,1,1.5\n0,2,.25\n1,0,2\n1,1,-1252.5\n1,2,1250.5\n2,0,.5\n2,1,3\n2,2,-3.5",
        ',"Rate\n(1/s)",To state,From state\n'
        "0,1.5,1,0\n1,.25,2,0\n2,2,0,1\n3,1250.5,2,1\n4,.5,0,2\n5,3,1,2",
        "# to from k\n1.0e+00 0.0 1.5\n2 0 .25\n0 1 2\n2 1 1250.5\n0 2 .5\n1 2 3",
        'from to rate_per_s\n"1" 1 2 1.5\n"2" 1 3 .25\n"3" 2 1 2\n"4" 2 3 1250.5\n'
        "5 3 1 .5\n6 3 2 3",
        "-1,0,1.5,on\n-1,1,.25,on\n0,-1,2,off\n0,1,1250.5,on\n1,-1,.5,off\n1,0,3,off",
        "Von;Nach;Rate\n1;2;1,5\n1;3;0,25\n2;1;2\n2;3;1250,5\n3;1;0,5\n3;2;3",
    ],
)
def test_labels_and_headers_may_be_anywhere(table, read):
    assert same(read(table), MODELS[PLAIN])


def test_states_go_by_their_labels(read):
    expected = MarkovChain(RATES, [[0, 2, 0], [0, 0, 0], [0, 0, 0]], [0, 0, 1], 1)
    assert same(read(LABELLED, {("b", "a"): 2}, {"é": 1}, initial="a"), expected)


def test_increments_may_be_a_column_a_channel_or_a_file(read, tmp_path):
    table = "from,to,rate,lead,heat\n0,1,1,left,5\n0,1,2,right,0\n1,0,3,left,5\n"
    expected = MarkovChain.from_edges([0, 0, 1], [1, 1, 0], [1, 2, 3], [5, 0, 5])
    for jumps in ("heat", {"left": 5}, [5, 0, 5]):
        assert same(read(table, jumps), expected)
    square = MarkovChain([[0, 3], [2, 0]], [[0, 1], [-1, 0]])
    assert same(read("5,4,2\n4,5,3", [[0, 1], [-1, 0]]), square)
    (tmp_path / "j.csv").write_text(",a,b,é\na,0,-1,0\nb,1,0,0\né,0,0,0\n", encoding="utf-8")
    current = MarkovChain(RATES, [[0, 1, 0], [-1, 0, 0], [0, 0, 0]])
    assert same(read(LABELLED, tmp_path / "j.csv"), current)


@pytest.mark.parametrize(
    ("table", "told", "expected"),
    [
        (
            "0,1,2\n1,2,3\n2,0,4",
            {"layout": "edges"},
            MarkovChain([[0, 2, 0], [0, 0, 3], [4, 0, 0]]),
        ),
        ("0,1\n1,0", {"values": "rates"}, MarkovChain([[0, 1], [1, 0]])),
        ("0,1\n1,0", {"values": "probabilities"}, DiscreteChain([[0, 1], [1, 0]])),
        ("from,to,flow\n0,1,2\n1,0,3", {"values": "rates"}, MarkovChain([[0, 2], [3, 0]])),
        ("-1,3\n1,-3", {"layout": "transposed"}, MarkovChain([[0, 1], [3, 0]])),
        (".9,.3\n.1,.7", {"layout": "transposed"}, DiscreteChain([[0.9, 0.1], [0.3, 0.7]])),
        ("0;1,250\n2;0", {"decimal": ","}, MarkovChain([[0, 1.25], [2, 0]])),
        ("0\t1,250\n2\t0", {"decimal": "."}, MarkovChain([[0, 1250], [2, 0]])),
        ("0;1.250\n2,5;0", {"decimal": ","}, MarkovChain([[0, 1250], [2.5, 0]])),
    ],
)
def test_an_ambiguity_names_the_argument_that_settles_it(table, told, expected, read):
    [(name, value)] = told.items()
    with pytest.raises(InputError, match=re.escape(f"{name}={value!r}")):
        read(table)
    assert same(read(table, **told), expected)


def test_probabilities_are_known_by_their_diagonal_or_their_header(read):
    expected = DiscreteChain([[0.9, 0.1], [1, 0]])
    assert same(read("90%,10%\n100%,0%"), expected)
    assert same(read("from,to,probability\n0,0,.9\n0,1,.1\n1,0,1"), expected)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (PLAIN.replace("1.5", "1.5x"), "Line 1, column 2 holds '1.5x'"),
        ("Title\n\n" + LABELLED.replace("3", "nan"), "Line 6, column 3 holds 'nan'"),
        (PLAIN.replace("0.5,3", "#N/A,3"), "Line 3, column 1 holds '#N/A'"),
        (PLAIN.replace("3", ""), "Line 3, column 2 is empty"),
        (PLAIN.replace("3", "-3"), "Line 3, column 2 holds -3"),
        (PLAIN.replace("3", "1e999"), "Line 3, column 2 holds '1e999', which is too large"),
        (german(PLAIN).replace("0,5;3", "0.5;3"), "Line 3, column 1 holds '0.5'"),
        (PLAIN.replace(".", ","), "decimal commas"),
        ("a,b,0,5\nb,a,1,5\n", "decimal comma"),
        ("a,b,oops\nb,a,1\na,b,2\n", "Line 1, column 3 holds 'oops'"),
        ("a,b,1\nb,a,1\na,b,oops\n", "Line 3, column 3 holds 'oops'"),
        ("open,shut,1\nshut,open,1\nop", "Line 3, column 2 is empty"),
        (EDGES.replace("b,a,2", "B,a,2"), "Line 6, column 1 holds 'B', but other lines have 'b'"),
        (EDGES.replace("increment", "error"), "jumps='error'"),
        (EDGES.replace("increment", "reverse rate"), "each direction a line"),
        (NUMBERED.replace("2,0,0.25", "2,x,y"), "Line 3, column 3 holds 'y'"),
        (".5,.5\n.2,.7", "sums to 0.9"),
        (EDGES.replace("é,a", '"é,a'), "Line 4 opens a quotation mark"),
        (LABELLED + "Total,2.5,4.5,1250.75\n", "Line 5 has the label 'Total'"),
        (LABELLED.replace("\na,", "\nb,"), "'b' is repeated"),
        ("0,1,2,3\n1,0,2,3\n1,2,0,3\n", "layout="),
        ("", "empty"),
        (b"PK\3\4", "workbook"),
    ],
)
def test_a_fault_is_named(table, message, read):
    with pytest.raises(InputError, match=r"^model\.csv: .*" + re.escape(message)):
        read(table)


def test_a_missing_or_huge_file_is_refused(read, tmp_path, monkeypatch):
    for path in (tmp_path, tmp_path / "none.csv"):
        with pytest.raises(FileError):
            read_model(path)
    monkeypatch.setattr(text, "MOST_BYTES", 1000)
    for data in (PLAIN * 100, gzip.compress(PLAIN.encode() * 100)):
        with pytest.raises(InputError, match="more than 1,000 bytes"):
            read(data)


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.integers(0, 2**32), st.integers(2, 6), st.booleans(), st.sampled_from(sorted(SAVED)))
def test_any_chain_survives_being_saved(read, seed, n, as_edges, way):
    assume(n > 2 or way != "title")  # "Version,3" could be a row of that, and is refused
    rates = np.random.default_rng(seed).integers(1, 400, (n, n)) / 100 * (1 - np.eye(n))
    if as_edges:
        rows = [f"s{i},s{j},{rate}" for (i, j), rate in np.ndenumerate(rates) if rate]
    else:
        rows = [",".join(map(str, row)) for row in rates]
    saved = SAVED[way]("\n".join(rows) + "\n") if way != "other numbers" else "\n".join(rows)
    assert same(read(saved, values="rates"), MarkovChain(rates))


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(mangled([*MODELS, german(LABELLED), EDGES.replace(",", " ")]))
def test_mangled_text_gives_a_model_or_an_error_of_ours(read, table):
    try:
        assert isinstance(read(table), MarkovChain | DiscreteChain)
    except SsepldError as error:
        assert str(error).startswith("model.csv: ") and len(str(error)) < 600
