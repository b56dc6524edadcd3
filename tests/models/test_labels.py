"""Rate matrices as users hold them: labelled, reordered, and rounded in a CSV file."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from ssepld import MarkovChain
from ssepld.errors import InputError

NAMES = ["rest", "primed", "open", "blocked"]
RANDOM = np.random.default_rng(0)
RATES, JUMPS, STATE = (
    RANDOM.integers(1, 99, (4, 4)) / 8 * (1 - np.eye(4)),
    RANDOM.random((4, 4)),
    np.arange(4.0),
)
PLAIN = MarkovChain(RATES, JUMPS, STATE).description.definition
orders = st.permutations(range(4))


@given(orders, orders, orders, orders, st.sampled_from([NAMES, [0, 1, 2, 3], [7, 5, 3, 1]]))
def test_pandas_and_xarray_are_aligned_by_label(a, b, c, d, names):
    rates = pd.DataFrame(RATES, names, names).iloc[:, a]
    jumps = pd.DataFrame(JUMPS, names, names).iloc[b, c]
    state = pd.Series(STATE, names).iloc[d]
    assert MarkovChain(rates, jumps, state).description.definition == PLAIN
    rates, jumps = (xr.DataArray(table, dims=("from", "to")) for table in (rates, jumps))
    assert MarkovChain(rates, jumps.T, xr.DataArray(state)).description.definition == PLAIN


def test_tables_read_from_csv():
    numbered = pd.DataFrame(RATES).iloc[:, ::-1].to_csv()  # its columns come back as text
    headed = pd.DataFrame(RATES, columns=NAMES).to_csv(index=False)
    for text, first, state in ((numbered, 0, STATE), (headed, None, pd.Series(STATE, NAMES)[::-1])):
        table = pd.read_csv(io.StringIO(text), index_col=first)
        assert MarkovChain(table, JUMPS, state).description.definition == PLAIN


def test_labels_that_do_not_match_are_refused():
    table = pd.DataFrame(RATES, NAMES, NAMES)
    with pytest.raises(InputError, match="rates has the label 'shut'"):
        MarkovChain(table.rename(columns={"open": "shut"}))
    with pytest.raises(InputError, match="state has the label 'a'"):
        MarkovChain(table, state=pd.Series(STATE, list("abcd")))
    with pytest.raises(InputError, match="'rest' twice"):
        MarkovChain(table.rename(index={"open": "rest"}))


@given(
    st.integers(0, 1000), st.sampled_from(["%g", "%.6f", "%.5e"]), st.sampled_from([0.01, 1, 90])
)
def test_a_rounded_generator_is_accepted_and_a_wrong_one_is_not(seed, style, scale):
    rates = scale * np.random.default_rng(seed).random((6, 6)) * (1 - np.eye(6))
    generator = np.char.mod(style, rates - np.diag(rates.sum(axis=1))).astype(float)
    np.testing.assert_allclose(
        MarkovChain(generator).jump_table().rate, rates[rates > 0], 1e-5, 1e-6
    )
    with pytest.raises(InputError, match="transposed"):
        MarkovChain(generator.T)
