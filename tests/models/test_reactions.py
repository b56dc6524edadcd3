"""Networks under `run`: against closed forms, steered and not, and when things go wrong."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from network_zoo import FirstOrder, brusselator, gene, schlogl
from resume_support import Stop
from scipy import stats

import ssepld
from ssepld import Reactions
from ssepld.cloning.loop import Cloning
from ssepld.errors import InputError, SolverError, SsepldError
from ssepld.models.base import Runaway
from ssepld.models.reactions import Channel, RateLaw

QUIET = {"seed": 1, "threads": 1, "progress": False}


def assert_near(values, expected):
    values = np.asarray(values, float).ravel()
    assert abs(values.mean() - expected) < 4 * values.std(ddof=1) / np.sqrt(len(values))


def evolve(model, dynamics, n, duration):
    rows, (log_weights, increments) = np.zeros((n, model.n_words), np.uint64), np.zeros((2, n))
    model.start(rows, np.arange(n), 0)
    dynamics.advance(rows, np.arange(n), 1, duration, log_weights, increments)
    return rows, log_weights, increments


def repressed(L, top=20.0):
    return top / (1 + (L / 10) ** 2)


def test_waiting_times_are_exponential_far_into_the_tail():
    model = Reactions({"X -> 0": 1}, {"X": 1}, state={"X": 1})
    lifetimes = evolve(model, model.dynamics("bkl", 0), 2_000_000, 100)[2]
    assert stats.kstest(lifetimes, "expon").pvalue > 1e-3
    assert_near(lifetimes > 9, math.exp(-9))


def test_a_run_matches_the_closed_form_at_a_finite_time():
    k, s, t, n = 3, 0.4, 2, 5
    z = (1 + s * math.exp(-(1 + s) * t)) / (1 + s)  # the weight of one molecule
    log_z = n * math.log(z) + k * ((1 - z) / (1 + s) - s * t / (1 + s))
    model = Reactions({"0 <-> X": (k, 1)}, {"X": n}, state={"X": 1})
    sizes = {"s": s, "t_obs": t, "n_clones": 500, "n_runs": 16}
    assert_near(ssepld.run(model, **sizes, **QUIET).psi, log_z / t)
    steered = ssepld.run(model, **sizes, guide="auto", dynamics="steered", **QUIET)
    assert_near(steered.psi, log_z / t)


def test_many_channels_have_the_mean_of_the_rate_equations():
    """Ten stages are more than one group of channels. Each holds Poisson's number, of mean 6/k."""
    steps = {f"X{i} -> X{i + 1}": i + 1 for i in range(10)}
    model = Reactions({"0 -> X0": 6} | steps)
    counts = model.configurations(evolve(model, model.dynamics("bkl", 0), 4000, 15)[0])
    for i in range(10):
        assert_near(counts[:, i], 6 / (i + 1))


@pytest.mark.parametrize("model", [brusselator(3), schlogl(400)], ids=["few", "many"])
def test_any_guide_leaves_the_mean_weight_as_it_is(model):
    """With hundreds of molecules the gains are renewed only now and then."""
    features, s, t = model.features(0), 0.05, 0.1
    theta = features.starts(s, 0, None)[0].theta.copy()
    free = slice(len(features.held(s)), None)
    theta[free] += np.random.default_rng(0).normal(0, 0.01, len(theta[free]))
    plain = np.exp(evolve(model, model.dynamics("bkl", s), 4000, t)[1])
    _, log_weights, _ = evolve(model, features.steered(theta, s, 1.0), 20_000, t)
    assert log_weights.std() > 5 * np.log(plain).std() / 10
    assert_near(np.exp(log_weights) - np.resize(plain, 20_000).mean(), 0)


@given(st.integers(0, 2**32 - 1), st.integers(0, 1))
def test_a_guide_is_the_sum_of_its_features_and_bounded_above(seed, variant):
    rng, features = np.random.default_rng(seed), BRUSSELATOR.features(variant)
    theta = rng.normal(size=features.size)
    theta[:5] = 1, *rng.integers(0, 20, 2), *rng.integers(20, 90, 2)
    rows = rng.integers(0, 600, (20, 2)).astype(np.uint64)
    values = features.survey(theta, 0.1, rows, np.ones(20)).values
    log_h = features.log_h(theta)
    assert log_h(rows) == pytest.approx(values @ theta, rel=1e-9, abs=1e-9)
    assert features.log_h(0.3 * theta)(rows) == pytest.approx(0.3 * log_h(rows), abs=1e-9)
    far, further = log_h(np.array([[10**4] * 2, [10**9] * 2], np.uint64))
    assert further <= far + 1e-2


BRUSSELATOR = brusselator(5)


def test_the_guide_of_a_first_order_network_is_ideal_at_any_count():
    network = FirstOrder(
        [(None, [0], 3000, 0), (0, [0, 1], 2, 1), (0, [], 1, 0), (1, [], 1, 0)], [0, 0.1]
    )
    features = network.model([0, 0]).features(0)
    theta = features.starts(-0.1, 0, None)[0].theta
    rows = np.array([[0, 0], [5000, 10], [10**5, 10**5]], np.uint64)
    growth = features.survey(theta, -0.1, rows, np.ones(3)).growth
    assert growth == pytest.approx(network.exact(-0.1)[0], rel=1e-3)


def test_species_keep_their_names_unless_datasets_need_them():
    model = Reactions(
        {"0 -> L": repressed, "L -> Waste": 1},
        {"L": 3},
        observables={"repression": repressed},
        parameters={"top": 20},
        name="Loop",
    )
    result = ssepld.run(model, s=0.1, t_obs=2, n_clones=50, observe=["Waste", "occupancy"], **QUIET)
    assert (result.n_L == result.occupancy.isel(site=0)).all()
    assert (result.Waste == result.occupancy.isel(site=1)).all()
    assert np.allclose(result.repression, repressed(result.n_L))
    assert (result.top, result.attrs["model"]) == (20, "Loop")
    assert "replays exactly" in repr(ssepld.check_model(model))


def test_a_function_is_not_asked_while_a_reactant_is_missing():
    model = Reactions({"X -> 0": lambda X: 1 / X}, {"X": 2})
    assert model.escape_rates(np.array([[2], [0]], np.uint64)).tolist() == [0.5, 0]


def test_a_function_that_fails_is_named_with_the_counts():
    model = Reactions({"0 -> X": 50, "leak: X -> 0": lambda X: (20 - X) / (X != 25)}, {"X": 0})
    with pytest.raises(InputError, match=r"rate of 'leak: X -> 0' gave -1 at X=21"):
        ssepld.run(model, s=0, t_obs=5, n_clones=4, **QUIET)
    with pytest.raises(InputError, match=r"ZeroDivisionError.* at X=25"):
        model.escape_rates(np.array([[25]], np.uint64))


def test_a_rate_law_is_known_by_its_formula():
    def described(function, formula):
        channels = [Channel("make", {}, {"L": 1}, RateLaw(function, ("L",), formula))]
        return Reactions(channels, {"L": 0}).description

    assert described(repressed, "f(L)") == described(lambda x: repressed(x), "f(L)")
    assert described(repressed, "f(L)") != described(repressed, "g(L)")
    assert described(repressed, "") != described(lambda x: 2 * repressed(x), "")


def test_threads_copies_and_checkpoints_give_the_same_bits(tmp_path, monkeypatch):
    call = {"s": 0.3, "t_obs": 4, "n_clones": 3000, "guide": "auto", "dynamics": "steered"} | QUIET
    whole, step, done = ssepld.run(model := schlogl(5), **call), Cloning.__next__, []
    assert ssepld.run(pickle.loads(pickle.dumps(model)), **call | {"threads": 3}).equals(whole)

    def counted(self):
        done.append(self.done)
        if len(done) == 3:
            raise Stop
        return step(self)

    monkeypatch.setattr(Cloning, "__next__", counted)
    kept = {"checkpoint": tmp_path / "c", "checkpoint_every": 1e-9}
    with pytest.raises(Stop):
        ssepld.run(model, **call, **kept)
    with pytest.raises(SsepldError):
        ssepld.run(Reactions({"0 <-> X": (1, 1)}, parameters={"V": 5}), **call, **kept)
    assert ssepld.run(schlogl(5), **call, **kept).identical(whole)


def test_an_explosion_ends_a_run_but_not_one_that_is_over_before():
    model = Reactions({"2 X -> 3 X": 1}, {"X": 10})
    assert np.isfinite(ssepld.run(model, s=0, t_obs=0.005, n_clones=10, **QUIET).mean_rate).all()
    with pytest.raises(Runaway, match="explode"):
        ssepld.run(model, s=0, t_obs=10, n_clones=10, **QUIET)


def test_an_endless_list_is_refused_and_a_finite_one_given():
    with pytest.raises(SolverError, match="nothing caps M, P"):
        gene().jump_table()
    capped = Reactions({"0 -> L": lambda L: L < 500, "L -> 0": 1})
    assert len(capped.jump_table().states) == 501
    assert len(Reactions({"A + B <-> C": (1, 1)}, {"A": 400, "B": 500}).jump_table().states) == 401
    assert len(Reactions({"2 X -> 3 X": 1, "X -> 0": 1}, {"X": 1}).jump_table().states) == 2
