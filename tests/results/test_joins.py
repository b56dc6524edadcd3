"""Jobs join if they are of one model and fill a grid, however they were divided."""

import dataclasses
import itertools
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from dataset_support import QUICK, impostor
from hypothesis import given, settings
from hypothesis import strategies as st

import ssepld
from ssepld import analysis, plots
from ssepld.errors import InputError
from ssepld.models.description import Identity
from ssepld.results.schema import provenance, with_model

FIXTURES = Path(__file__).parents[1] / "fixtures"
OVERRIDING = {"coords": "minimal", "compat": "override", "join": "outer", "data_vars": "all"}


def load(folder, *datasets):
    paths = [folder / f"{number}.nc" for number in range(len(datasets))]
    for dataset, path in zip(datasets, paths, strict=True):
        ssepld.save(dataset, path)
    return ssepld.load(paths)


def chain(rate):
    return ssepld.MarkovChain([[0, rate], [rate, 0]])


def run(model, s):
    return ssepld.run(model, s=s, seed=1, n_lines=0, **QUICK)


def estimate(model, s):
    return ssepld.estimate(model, s=s, rtol=0.2, seed=1, threads=1, progress=False)


def exact(model, s):
    return ssepld.exact(model, s=s)


def labelled(model, s, **changes):
    """A dataset with the model's labels, for which nothing need be compiled."""
    known = dataclasses.replace(model.description, **changes)
    model = SimpleNamespace(name=known.name, parameters=known.parameters, description=known)
    return with_model(xr.Dataset({"psi": -s}, {"s": s}, provenance("exact", model)), model)


@pytest.mark.parametrize("make", [run, estimate, exact])
def test_two_models_never_make_one_curve(tmp_path, make):
    first, same, other = make(chain(3), 0.1), make(chain(3), 0.2), make(chain(4), 0.2)
    np.testing.assert_array_equal(load(tmp_path, same, first).psi, [first.psi, same.psi])
    with pytest.raises(InputError, match="differ in their model's definition"):
        load(tmp_path, first, other)
    if make is exact:
        return
    pairs = [(first, other), (first.drop_attrs(), other.drop_attrs())]
    pairs += [(analysis.summary(first), analysis.summary(other))] if make is run else []
    for pair, function in itertools.product(pairs, (analysis.susceptibility, plots.curve)):
        with pytest.raises(InputError, match="different models"):
            function(xr.concat(pair, "s", **OVERRIDING))
    analysis.susceptibility(xr.concat([first, same], "s", **OVERRIDING))


def test_a_label_of_the_users_tells_two_models_apart(tmp_path):
    jobs = [exact(chain(rate), [0, 1]).assign_coords(rate=rate) for rate in (3, 4)]
    np.testing.assert_allclose(load(tmp_path, *jobs).mean_rate.sel(s=0), [3, 4])


def test_a_users_model_joins_along_its_parameters(tmp_path):
    cases = list(itertools.product([6, 8], [1.0, 2.0], [0.1, 0.2]))
    jobs = [labelled(impostor(L, v, v=v, A=v * L), s) for L, v, s in cases]
    joined = load(tmp_path, *jobs)
    assert dict(joined.sizes) == {"L": 2, "v": 2, "s": 2}
    row = joined.sel(v=2.0, L=[8])
    assert load(tmp_path, row, labelled(impostor(8, 2.0, v=2.0, A=16.0), 0.3)).sizes["s"] == 3
    with pytest.raises(InputError, match="constants of their model's function for rate"):
        load(tmp_path, row, labelled(impostor(8, 9.0, v=2.0, A=16.0), 0.3))


def test_a_name_does_not_make_two_models_one(tmp_path):
    for ours in (ssepld.SSEP(6), ssepld.SSEP(8)):
        with pytest.raises(InputError, match="differ in their model"):
            load(tmp_path, labelled(impostor(), 0.1), exact(ours, 0.2))
    with pytest.raises(InputError, match="differ in their model"):
        load(
            tmp_path,
            *(labelled(ssepld.East(4, 0.3, b), s) for b, s in [("open", 0), ("periodic", 1)]),
        )


def test_another_python_joins_if_the_source_can_be_compared(tmp_path):
    model = impostor()
    functions = model.description.functions
    for has_source in (True, False):
        there = {k: Identity(v.source * has_source, "0" * 16, "3.99") for k, v in functions.items()}
        jobs = labelled(model, 0.1), labelled(model, 0.2, functions=there)
        if has_source:
            assert load(tmp_path, *jobs).sizes["s"] == 2
        else:
            with pytest.raises(InputError, match="version of Python"):
                load(tmp_path, *jobs)


def test_results_of_release_0_2_join_todays(tmp_path):
    old, model = ssepld.load(FIXTURES / "release_0.2_own_run.nc"), impostor()
    new = ssepld.run(model, s=[0.1, 0.2], seed=2, n_lines=0, **QUICK)
    elsewhere = old.assign_attrs(model_definition=impostor(speed=1.0).description.definition)
    for each in (old, elsewhere):  # another Python gave other hashes of bytecode
        assert analysis.summary(load(tmp_path, each, new)).n_runs.values.tolist() == [4, 2]
    with pytest.raises(InputError, match="your own model 'SSEP'"):
        plots.curve(old, exact=True)
    old = ssepld.load(FIXTURES / "release_0.2_own_exact.nc")
    with pytest.raises(InputError, match="functions or constants"):
        load(tmp_path, old, labelled(impostor(speed=1.0), 0.2))
    if sys.version_info[:2] == (3, 11):
        assert load(tmp_path, old, exact(model, 0.2)).sizes["s"] == 2


@settings(max_examples=8)
@given(
    st.sampled_from(["s", "lam"]), st.lists(st.integers(0, 3), min_size=6, max_size=6), st.data()
)
def test_any_division_of_a_grid_joins(tmp_path_factory, bias, owners, data):
    cells = list(itertools.product([6, 14], [0.7, 0.1, 0.3]))
    parts = {}
    for (L, value), owner in zip(cells, owners, strict=True):
        parts.setdefault((L, owner), []).append(value)
    jobs = [
        ssepld.exact(ssepld.SSEP(L), **{bias: values if len(values) > 1 else values[0]})
        for (L, _), values in data.draw(st.permutations(list(parts.items())))
    ]
    joined = load(tmp_path_factory.mktemp("jobs"), *jobs)
    assert dict(joined.sizes) == {"L": 2, bias: 3}
    for L, value in cells:
        wanted = ssepld.exact(ssepld.SSEP(L), **{bias: value}).k
        np.testing.assert_allclose(joined.k.sel({"L": L, bias: value}), wanted, 1e-9)


def test_runs_by_s_and_by_lam_are_pooled(tmp_path):
    ring, quick = ssepld.SSEP(14), QUICK | {"n_lines": 2}
    assert 0.11 * 196 != 21.56 or 21.56 / 196 != 0.11
    jobs = (
        ssepld.run(ring, s=[0.11, 0.2], seed=1, **quick),
        ssepld.run(ring, 21.56, seed=2, **quick),
    )
    joined = load(tmp_path, *jobs)
    assert analysis.summary(joined).n_runs.values.tolist() == [4, 2]
    again = load(tmp_path, joined, ssepld.run(ring, s=0.2, seed=3, **quick))
    assert again.psi.shape == (2, 4) and again.psi.notnull().all()


def test_a_hole_in_the_grid_is_named(tmp_path):
    jobs = [exact(ssepld.SSEP(L), s) for L, s in [(6, [0.1, 0.2]), (8, 0.1)]]
    with pytest.raises(InputError, match=r"No file has L=8, s=0\.2"):
        load(tmp_path, *jobs)
    with pytest.raises(InputError, match="value of t_obs"):
        load(tmp_path, jobs[1], ssepld.exact(ssepld.SSEP(8), s=0.2, t_obs=1))
