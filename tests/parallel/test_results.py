"""On real engines, any number of ranks gives the bits of one process."""

import functools
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from resume_support import FULL, assert_same_bits
from support import assert_agrees

import ssepld
from ssepld.errors import CollapseWarning, InputError
from ssepld.parallel.exchange import overlaps
from ssepld.parallel.sharing import share_out

MODEL = ssepld.SSEP(L=12)
SHORT = FULL | {"t_obs": 17}


@functools.cache
def serial(**changes):
    return ssepld.run(MODEL, **SHORT | changes)


@pytest.mark.parametrize("ranks", [pytest.param(1, marks=pytest.mark.slow), 2, 3, 4])
@pytest.mark.parametrize(
    ("exchange", "selection"),
    [
        ("totals", "eq"),
        ("totals", "iid"),
        ("one_per_message", "eq"),
        ("one_per_message", "iid"),
        ("many_per_message", "eq"),
        ("reduced", "eq"),  # [eq] keeps clones in order, so no two ranks ever swap
    ],
)
def test_the_bits_of_a_serial_run(cluster, ranks, exchange, selection):
    result = ssepld.run(MODEL, **SHORT, selection=selection, cluster=cluster(ranks, exchange))
    assert result.sizes["rank"] == ranks
    assert_same_bits(result, serial(selection=selection))


@pytest.mark.parametrize("selection", ["eq", "iid"])
@pytest.mark.parametrize("n_clones", [1, 3])
def test_fewer_clones_than_ranks(cluster, n_clones, selection):
    changes = {"n_clones": n_clones, "selection": selection}
    assert_same_bits(ssepld.run(MODEL, **SHORT | changes, cluster=cluster(4)), serial(**changes))


@pytest.mark.parametrize(("exchange", "selection"), [("totals", "eq"), ("one_per_message", "iid")])
def test_many_chunks_and_threads_on_each_rank(cluster, exchange, selection):
    call = {"lam": 20, "n_clones": 70_001, "t_obs": 2, "dt": 1, "seed": 2, "threads": 2}
    result = ssepld.run(MODEL, **call, selection=selection, cluster=cluster(2, exchange, None))
    assert result.sizes["rank"] == 2
    assert_same_bits(result, ssepld.run(MODEL, **call, selection=selection))


def test_a_collapse_lets_one_rank_supply_all(cluster):
    call = {"s": -3, "n_clones": 1001, "t_obs": 20, "dt": 5, "seed": 2, "dynamics": "bkl"}
    with pytest.warns(CollapseWarning):
        result = ssepld.run(MODEL, **call, cluster=cluster(4))
    with pytest.warns(CollapseWarning):
        assert_same_bits(result, ssepld.run(MODEL, **call))
    assert np.triu(result.clones_sent[0] + result.clones_sent[0].values.T, 2).any()


@pytest.mark.slow
@pytest.mark.parametrize("guide", ["auto", lambda sites: 0.3 * (sites[1:] * sites[:-1]).sum()])
def test_guides_and_users_observables(cluster, guide):
    site = 3
    call = SHORT | {"guide": guide, "observe": {"one_site": lambda sites: sites[site]}}
    assert_same_bits(ssepld.run(MODEL, **call, cluster=cluster(2)), ssepld.run(MODEL, **call))


@pytest.mark.parametrize("name", ["chain", "lattice", "long ring", "user's"])
def test_other_models(cluster, name):
    def rate(state, site, move):  # like a notebook's functions, these cannot be imported
        return 1.0 + state[site - 1]

    def jump(state, site, move):
        state[site] = 1 - state[site]

    model = {
        "chain": lambda: ssepld.MarkovChain([[0, 1], [3, 0]], state=[0, 1]),
        "lattice": lambda: ssepld.East(8, 0.3),
        "user's": lambda: ssepld.LatticeModel(4, initial=[0] * 4, rate=rate, jump=jump, reach=1),
        "long ring": lambda: ssepld.SSEP(70),
    }[name]()
    call = {"s": 0.05, "n_clones": 101, "t_obs": 10, "dt": 1, "seed": 3}
    assert_same_bits(ssepld.run(model, **call, cluster=cluster(2)), ssepld.run(model, **call))


@pytest.mark.parametrize(
    "model",
    [ssepld.SSEP(70), ssepld.East(9, 0.3), ssepld.MarkovChain([[0, 1], [3, 0]])],
    ids=["ring", "lattice", "chain"],
)
def test_steered_runs(cluster, model):
    call = {
        "s": 0.05,
        "n_clones": 101,
        "t_obs": 30,
        "seed": 3,
        "dynamics": "steered",
        "frame_dt": 2,
    }
    assert_same_bits(ssepld.run(model, **call, cluster=cluster(3)), ssepld.run(model, **call))


def test_reduced_communication_matches_the_exact_values(cluster):
    model, call = ssepld.SSEP(8), {"lam": 20, "t_obs": 6}
    call_more = {"dt": 1, "n_clones": 3000, "n_runs": 24, "selection": "iid", "seed": 1}
    result = ssepld.run(model, **call, **call_more, cluster=cluster(3, "reduced"))
    exact = ssepld.exact(model, **call)
    assert_agrees(result.psi, float(exact.psi), 0.002)
    assert_agrees(result.k, float(exact.k), 0.005)
    assert (result.psi != ssepld.run(model, **call, **call_more).psi).all()


def test_reduced_communication_keeps_the_genealogy_true(cluster):
    result = ssepld.run(MODEL, **SHORT, selection="iid", cluster=cluster(3, "reduced"))
    np.testing.assert_array_equal(result.hops.sum("time"), result.line_total)


def test_the_traffic_of_one_interval(cluster):
    call = {"lam": 20, "n_clones": 4000, "t_obs": 5, "dt": 5, "seed": 1, "n_lines": 4000}

    def traffic(exchange, selection):
        return ssepld.run(MODEL, **call, selection=selection, cluster=cluster(4, exchange)).isel(
            run=0
        )

    away = ~np.eye(4, dtype=bool)
    single, packed, reduced = (
        traffic(name, "iid") for name in ("one_per_message", "many_per_message", "reduced")
    )
    clones = packed.clones_sent.values
    np.testing.assert_array_equal(clones.sum(axis=1), np.bincount(packed.line_slot[:, 0] // 1000))
    np.testing.assert_array_equal(single.messages_sent, clones * away)
    np.testing.assert_array_equal(packed.messages_sent, away)
    np.testing.assert_array_equal(packed.bytes_sent, 40 * clones * away)
    np.testing.assert_array_equal(reduced.clones_sent * away, (clones - clones.T).clip(0))
    np.testing.assert_array_equal(reduced.clones_sent.sum("rank"), 1000)

    totals, gathered = traffic("totals", "eq"), traffic("many_per_message", "eq")
    np.testing.assert_array_equal(totals.clones_sent, gathered.clones_sent)
    assert 0 < totals.messages_sent.sum() <= 3
    assert totals.bytes_gathered.max() < 4000 < gathered.bytes_gathered.min() / 8
    for part in ("dynamics", "selection", "communication"):
        assert (totals[f"seconds_{part}"] > 0).all()


@pytest.mark.parametrize("ranks", [pytest.param(1, marks=pytest.mark.slow), 3])
def test_small_runs_are_dealt_out_whole(cluster, ranks):
    call = {"L": [8, 12], "lam": [0, 20], "n_clones": 50, "t_obs": 20, "n_runs": 5, "seed": 1}
    seen = []
    result = ssepld.sweep(**call, cluster=cluster(ranks, spread=None), progress=seen.append)
    assert "rank" not in result.dims
    assert seen == sorted(seen)
    assert_same_bits(result, ssepld.sweep(**call))


def test_a_sweep_of_dealt_and_spread_runs_can_be_saved_and_diagnosed(cluster, tmp_path):
    call = {"lam": 5, "n_clones": [50, 51_000, 60_000], "t_obs": 8, "dt": 1, "n_runs": 2, "seed": 1}
    result = ssepld.sweep(MODEL, **call, n_lines=8, cluster=cluster(2, spread=None))
    assert result.clones_sent.sum(["rank", "to_rank", "run"]).values.tolist() == [
        0,
        816_000,
        960_000,
    ]
    assert_same_bits(result, ssepld.sweep(MODEL, **call, n_lines=8))
    ssepld.save(result, tmp_path / "r.nc")
    assert ssepld.load(tmp_path / "r.nc").identical(result)
    assert ssepld.diagnose(result) is not None


def test_estimate(cluster):
    call = {"lam": 10, "rtol": 0.05, "seed": 1}
    result, alone = (
        ssepld.estimate(ssepld.SSEP(8), **call, cluster=engines)
        for engines in (cluster(2, spread=None), None)
    )
    assert result.converged
    assert (result.k, result.k_err) == (alone.k, alone.k_err)


def test_threads_take_turns_on_one_cluster(cluster):
    engines = cluster(2)
    with ThreadPoolExecutor(3) as pool:
        results = pool.map(lambda seed: ssepld.run(MODEL, **SHORT | seed, cluster=engines), SEEDS)
        for result, seed in zip(results, SEEDS, strict=True):
            assert_same_bits(result, serial(**seed))


SEEDS = [{"seed": seed} for seed in range(3)]


@pytest.mark.parametrize(
    "arguments",
    [
        {"n": 0},
        {"n": 2.5},
        {"n": 10**7},
        {"exchange": "total"},
        {"spread": "yes"},
        {"client": "default"},
        {"profile": 3},
        {"n": 2, "profile": "default"},
    ],
)
def test_bad_arguments_start_nothing(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        ssepld.Cluster(**arguments)


def test_cluster_must_be_a_cluster():
    with pytest.raises(InputError, match="cluster=2 is not a Cluster"):
        ssepld.run(MODEL, **SHORT, cluster=2)


@given(st.lists(st.integers(0, 9), min_size=1), st.data())
def test_overlaps_tile_a_range(sizes, data):
    edges = [0, *itertools.accumulate(sizes)]
    low, high = (data.draw(st.integers(0, edges[-1])) for _ in range(2))
    cells = [cell for cell, start, stop in overlaps(edges, low, high) for _ in range(start, stop)]
    assert cells == np.repeat(range(len(sizes)), sizes)[low:high].tolist()


@given(st.lists(st.integers(1, 100), min_size=1), st.integers(1, 9))
def test_dealing_is_complete_and_even(costs, ranks):
    shares = share_out(dict(enumerate(costs)), ranks)
    assert sorted(itertools.chain(*shares)) == list(range(len(costs)))
    loads = [sum(costs[index] for index in share) for share in shares]
    assert max(loads) - min(loads) <= max(costs)
