"""Analyses and plots go by what a dataset says of its model, and not by names."""

import typing

import numpy as np
import pytest
import xarray as xr
from dataset_support import QUICK, impostor

import ssepld
from ssepld import analysis, plots
from ssepld.errors import InputError, NotRecordedError
from ssepld.models.description import Geometry
from ssepld.results import marks


def exact_lines(plot):
    return [layer for layer in plot if layer.label == "exact"]


@pytest.fixture(scope="module")
def own():
    return ssepld.run(impostor(tau=7.0), s=[0.1, 0.2], seed=1, **QUICK)


@pytest.fixture(scope="module")
def east():
    return ssepld.run(ssepld.East(4, 0.3), s=[0.1, 0.2], seed=1, frame_dt=1, **QUICK)


@pytest.mark.parametrize("handle", [lambda data: data, xr.Dataset.drop_attrs])
def test_a_users_ssep_is_not_ours(own, handle):
    own = handle(own)
    assert not {"k", "phi", "lam"} & {*analysis.summary(own).variables}
    for picture in (plots.curve, plots.rate_function):
        with pytest.raises(InputError, match="Give the answer as a dataset"):
            picture(own, exact=True)
    with pytest.raises(InputError, match="only on results for the SSEP"):
        plots.curve(own, mft=True)


def test_users_names_are_not_taken_for_ours(own):
    point = own.sel(s=0.1)
    for function in (analysis.structure_factor, plots.density_profile):
        with pytest.raises(NotRecordedError, match="no densities"):
            function(point)
    drawn = plots.curve(own, "chi").values()[-1]
    np.testing.assert_allclose(drawn["chi"], analysis.transients(own, "chi").plateau)
    assert plots.family_tree(point).values()[-1].kdims[0].name == "time"
    found, plain = analysis.plateau(point), analysis.plateau(point.drop_vars("tau"))
    assert found.model_tau == 7 and found.tau == plain.tau != 7


@pytest.mark.parametrize("handle", [lambda data: data, xr.Dataset.drop_attrs, analysis.summary])
def test_a_built_in_model_gets_its_own_exact_curve(east, handle):
    (line,) = exact_lines(plots.curve(handle(east), exact=True))
    wanted = ssepld.exact(ssepld.East(4, 0.3), s=[0.1, 0.2]).mean_rate
    np.testing.assert_allclose(line["mean_rate"][[0, -1]], wanted)


def test_each_model_of_a_join_gets_its_own_exact_curve(east):
    models = ssepld.East(4, 0.3), ssepld.FA(4, 0.3)
    other = ssepld.run(models[1], s=[0.1, 0.2], seed=1, frame_dt=1, **QUICK)
    both = xr.concat([analysis.summary(east), analysis.summary(other)], "which")
    found = [line["psi"][0] for line in exact_lines(plots.curve(both, "psi", exact=True))]
    np.testing.assert_allclose(found, [ssepld.exact(model, s=0.1).psi for model in models])
    with pytest.raises(InputError, match="overwritten its parameters"):
        plots.curve(east.assign_coords(c=0.4), exact=True)


def test_a_long_chain_is_solved_at_few_points_in_one_call(monkeypatch):
    calls, biases = [], [0.0, 0.013, 0.4]
    data = ssepld.exact(ssepld.OpenASEP(2), s=biases).drop_attrs().assign_coords(L=50)

    def solver(model, s, t_obs):
        calls.append((model.L, s))
        return xr.Dataset({"mean_rate": ("s", np.ones(len(s)))}, {"s": list(s)})

    monkeypatch.setattr(ssepld.theory, "exact", solver)
    plots.curve(data.assign_attrs(model="OpenASEP"), exact=True)
    ((L, asked),) = calls
    assert L == 50 and len(asked) == 11 and {*biases} <= {*asked}


def test_only_a_ring_is_turned(east):
    assert analysis.density_profile(east.drop_attrs()).x[0] == 0
    chain = ssepld.MarkovChain([[0, 1], [9, 0]])
    states = ssepld.run(chain, s=0, seed=1, observe="occupancy", **QUICK | {"t_obs": 200})
    for each in (states, states.drop_attrs(), states.drop_vars("model_id")):
        np.testing.assert_allclose(analysis.density_profile(each).profile, [0.9, 0.1], atol=0.02)
        with pytest.raises(InputError, match="do not lie along a line"):
            analysis.structure_factor(each)
    with pytest.raises(InputError, match="no longer says"):
        analysis.density_profile(east.drop_attrs().drop_vars("model_id"))


def test_each_geometry_has_a_mark_of_its_own():
    kinds = typing.get_args(typing.get_type_hints(Geometry)["kind"])
    assert [marks.kind_in(marks.model_id(kind, 1, 2)) for kind in kinds] == list(kinds)
