"""A driven process from a solver: its rates, its runs, its identity, and what is refused."""

import math
import pickle

import diffusion_zoo
import model_zoo
import network_zoo
import numpy as np
import pytest
import simulator_zoo
from hypothesis import given, settings
from hypothesis import strategies as st
from resume_support import Stop, assert_same_bits, stop_at

import ssepld
from ssepld import driven, exact
from ssepld.errors import FileError, InputError, SolverError, SsepldWarning
from ssepld.theory import exact_guide

QUIET = {"progress": False, "threads": 1}


def run(model, s=0.0, **more):
    call = {"n_clones": 50, "t_obs": 20, "n_runs": 12, "seed": 1, "n_lines": 0} | QUIET
    return ssepld.run(model, s=s, **call | more)


def assert_near(values, expected, resolution):
    error = float(values.std(ddof=1)) / math.sqrt(values.size)
    assert abs(float(values.mean()) - float(expected)) < 4 * error < 4 * resolution


#: The model, the bias, the method, and a further bias.
CASES = {
    "chain": (lambda: ssepld.MarkovChain([[0, 1], [3, 0]], state=[0, 1]), -4, "auto", 1.0),
    "steps": (lambda: ssepld.DiscreteChain([[0.5, 0.5], [0.2, 0.8]], state=[0, 1]), 1, "auto", 0.3),
    "ssep": (lambda: ssepld.SSEP(8), 0.4, "auto", -0.05),
    "east": (lambda: ssepld.East(8, 0.3, boundary="open"), 0.2, "mps", 0.05),
    "gene": (network_zoo.gene, -0.1, "auto", 0.01),
    "schlogl": (lambda: network_zoo.schlogl(5), -0.5, "auto", -0.1),
    "spring": (lambda: diffusion_zoo.ornstein_uhlenbeck(2), 1.5, "auto", 0.5),
    "ring": (lambda: diffusion_zoo.ring(0.5, 1, 0.8), -1, "auto", -0.1),
}


SLOW = {name: pytest.param(name, marks=pytest.mark.slow) for name in ("steps", "gene", "ring")}


@pytest.fixture(scope="module", params=[SLOW.get(name, name) for name in CASES])
def case(request):
    make, s, method, further = CASES[request.param]
    return driven(make(), s=s, method=method, **QUIET), further


def test_without_a_bias_it_has_the_biased_mean_from_the_start(case):
    model, _ = case
    truth = float(exact(model.original, s=model.s, progress=False).mean_rate)
    assert model.is_exact and "exactly" in repr(model)
    assert model.quality.mean_rate == pytest.approx(truth, rel=1e-4)
    result = run(model, n_clones=400, t_obs=2)
    assert not result.psi.any()
    assert_near(result.mean_rate, truth, 0.03 * abs(truth))
    assert_near(run(model).mean_rate, truth, 0.03 * abs(truth))


def test_a_further_bias_adds_to_the_first(case):
    model, further = case
    both = exact(model.original, s=[model.s, model.s + further], progress=False)
    psi = float(both.psi[1] - both.psi[0])
    solved = exact(model, s=further, progress=False)
    assert float(solved.psi) == pytest.approx(psi, rel=1e-4)
    assert float(solved.mean_rate) == pytest.approx(float(both.mean_rate[1]), rel=1e-4)
    result = run(model, further, t_obs=120, dt=1, n_clones=40, n_runs=8)
    assert_near(result.log_growth.sel(time=slice(20, None)).mean("time"), psi, 0.03 * abs(psi))


def test_it_is_copied_resumed_saved_and_drawn_as_its_original(case, tmp_path, monkeypatch):
    model, _ = case
    monkeypatch.setattr("ssepld.progress._REFRESH_SECONDS", 0)
    call = {"n_clones": 3, "t_obs": 40, "dt": 1, "n_runs": 2, "n_lines": 2, "frame_dt": 1}
    whole = run(model, **call)
    with pytest.raises(Stop):
        run(model, **call, checkpoint=tmp_path / "kept", progress=stop_at(0.4))
    copy = pickle.loads(pickle.dumps(model))
    assert_same_bits(run(copy, **call, checkpoint=tmp_path / "kept"), whole)
    with pytest.raises((InputError, FileError), match="driven"):
        run(model.original, **call, checkpoint=tmp_path / "kept")
    ssepld.save(whole, tmp_path / "saved.nc")
    loaded, plain = ssepld.load(tmp_path / "saved.nc"), run(model.original, **call)
    assert float(loaded.driven_s) == model.s
    assert loaded.model_id[0] != plain.model_id[0]
    assert loaded.trajectory.shape == plain.trajectory.shape
    assert type(ssepld.plots.kymograph(loaded)) is type(ssepld.plots.kymograph(plain))


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.floats(-2, 2), st.booleans())
def test_a_chain_is_doobs_transform(seed, s, in_steps):
    random = np.random.default_rng(seed)
    weights, jumps = random.uniform(0.2, 1, (2, 4, 4)) * (1 - np.eye(4) * (not in_steps))
    weights /= weights.sum(axis=1, keepdims=True) if in_steps else 1
    kind = ssepld.DiscreteChain if in_steps else ssepld.MarkovChain
    tilted = weights * np.exp(-s * jumps)
    values, vectors = np.linalg.eig(tilted - np.diag(weights.sum(axis=1)) * (not in_steps))
    top, h = values.real.max(), vectors[:, values.real.argmax()].real
    model = driven(kind(weights, jumps), s=s, **QUIET)
    assert isinstance(model, kind)
    found = model.probabilities * top if in_steps else model.rates
    np.testing.assert_allclose(found, tilted * h / h[:, None], rtol=1e-8)
    back = driven(model, s=-s, **QUIET)
    np.testing.assert_allclose(back.probabilities if in_steps else back.rates, weights, rtol=1e-8)


def test_biases_differ_in_identity_and_observables_are_the_originals():
    model = ssepld.SSEP(8)
    one, other = (run(driven(model, lam=lam, **QUIET), n_lines=50) for lam in (10, 28))
    assert one.model_id[0] != other.model_id[0]
    truth = ssepld.theory.exact_distributions(model, "rho1", lam=28).mean_ave
    assert_near(other.rho1.mean(["line", "time"]), truth, 0.02)


def test_a_chain_keeps_the_originals_counters():
    chain = ssepld.MarkovChain([[0, 3, 1], [1, 0, 2], [2, 1, 0]], state=[0, 1, 0])
    truth = exact(chain, s={"A": 2}).counter_rate
    found = exact(driven(chain, s=2, **QUIET), s={"A": 0}).counter_rate
    assert "entropy" in found.counter
    np.testing.assert_allclose(found, truth, rtol=1e-7)


def test_a_lattice_has_the_same_rates_by_both_solvers():
    model, state = ssepld.East(8, 0.3, boundary="open"), [0, 1, 0, 0, 0, 1, 0, 0]
    one, other = (driven(model, s=0.2, method=m, **QUIET).jumps(state) for m in ("auto", "mps"))
    assert (one.targets != state).sum(axis=1).tolist() == [1, 1, 1]
    np.testing.assert_allclose(one.original_rates, 0.3)
    np.testing.assert_allclose(one.rates, other.rates, rtol=1e-3)
    psi = float(exact(model, s=0.2).psi)
    assert one.rates.sum() - one.original_rates.sum() == pytest.approx(psi)


def test_independent_molecules_have_their_rates_at_any_count():
    model = driven(ssepld.Reactions({"0 <-> X": (5, 1)}, state={"X": 1}), s=1, **QUIET)
    found = model.jumps({"X": 10**6})
    assert found.targets.tolist() == [[10**6 + 1], [10**6 - 1]]
    np.testing.assert_allclose(found.rates, [2.5, 2e6], rtol=1e-6)


def test_a_box_of_counts_has_the_rates_of_a_far_larger_one_and_knows_its_end():
    model = driven(network_zoo.schlogl(5), s=-0.5, **QUIET)
    n = np.arange(200.0)
    up, down = 3.75 + 0.7 * n * (n - 1), 3.25 * n + n * (n - 1) * (n - 2) / 25
    ratio = 1.0  # h(n + 1)/h(n), by a recurrence that is stable from above
    for k in range(199, 12, -1):
        ratio = down[k] / (model.quality.psi + up[k] + down[k] - 0.1 * k - up[k] * ratio)
    found = model.jumps([12])
    assert found.rates[found.targets[:, 0] == 13].sum() == pytest.approx(up[12] * ratio, rel=1e-6)
    with pytest.raises(InputError, match="out of the driven process's reach"):
        model.jumps([5000])
    with pytest.raises(InputError, match=r"original model at s=-3000\.5"):
        run(model, -3000)


@pytest.mark.parametrize("method", ["riccati", "grid"])
def test_the_force_on_a_spring(method):
    model = driven(diffusion_zoo.ornstein_uhlenbeck(2), s=1.5, method=method, **QUIET)
    x = np.linspace(-2, 2, 12).reshape(3, 4)
    np.testing.assert_allclose(model.force(x), -2 * x, atol=1e-5)
    assert model.force(1) == pytest.approx(-2, abs=1e-5)
    with pytest.raises(InputError, match="finite numbers"):
        model.force("far")
    if method == "grid":
        with pytest.warns(SsepldWarning, match="not exact at 1 of the 2 points"):
            model.force([0, 100])


def test_the_force_on_a_ring_is_that_of_fourier_modes():
    s, k = -1, np.arange(-30, 31)
    push = np.diag(1j * k - s)
    sine = (np.eye(61, k=-1) - np.eye(61, k=1)) / 2j
    values, vectors = np.linalg.eig((0.5 * np.eye(61) - sine) @ push + 0.32 * push @ push)
    x, modes = np.linspace(-7, 7, 41), vectors[:, values.real.argmax()]
    waves = np.exp(1j * np.outer(x, k))
    truth = 0.5 - np.sin(x) + 0.64 * (waves @ push @ modes / (waves @ modes)).real
    model = driven(diffusion_zoo.ring(0.5, 1, 0.8), s=s, **QUIET)
    np.testing.assert_allclose(model.force(x), truth, atol=1e-5)


@pytest.mark.parametrize("name", ["gene", "schlogl", SLOW["ring"]])
def test_the_exact_guide_evens_the_weights(name):
    make, s, *_ = CASES[name]
    model, call = make(), {"dt": 0.1, "t_obs": 5, "n_runs": 1, "n_clones": 200}
    more = {} if name == "schlogl" else {"dynamics": "steered"}
    result = run(model, s, guide=exact_guide(model, s=s), **call, **more)
    middle, psi = result.sel(time=slice(1, 4.5)), float(exact(model, s=s).psi)
    assert float(middle.log_growth.mean()) == pytest.approx(0.1 * psi, rel=1e-3 if more else 0.2)
    assert not more or middle.ess.min() > 199.99


def test_what_has_no_driven_process_is_refused_with_the_reason():
    absorbing = ssepld.MarkovChain([[0, 1], [0, 0]], initial=0)
    dying = ssepld.Reactions({"X -> 0": 1, "X -> 2 X": 0.5}, initial={"X": 3})
    simulator = ssepld.Simulator(simulator_zoo.equilibrium, simulator_zoo.relax)
    for model, s, reason in [
        (simulator, 1, "offers no rates or drift"),
        (absorbing, 1, "absorbing or transient"),
        (dying, 1, "absorbing state"),
        (network_zoo.gene(), -1, "infinite"),
        (diffusion_zoo.ornstein_uhlenbeck(2), -1, "infinite"),
        (ssepld.SSEP(6), [1, 2], "one value"),
        (ssepld.SSEP(6), {"activity": 1}, "the model's own A"),
    ]:
        with pytest.raises(InputError, match=reason):
            driven(model, s=s, **QUIET)
    with pytest.raises(InputError, match="method='grid' needs"):
        driven(ssepld.SSEP(6), s=1, method="grid")
    with pytest.raises(SolverError, match="too many states"):
        driven(ssepld.SSEP(50), s=1, method="diagonalisation")
    with pytest.raises(InputError, match="has 2 particles"):
        driven(ssepld.SSEP(6), s=1).jumps([1, 1, 0, 0, 0, 0])


@pytest.mark.full
def test_a_lattice_that_can_die_out_is_refused():
    with pytest.raises(InputError, match="reducible or can be absorbed"):
        driven(model_zoo.contact_process(5, 2.0), s=-1, **QUIET)


@pytest.mark.slow
def test_a_broken_symmetry_is_reported():
    with pytest.warns(SsepldWarning, match="equivalent phases coexist"):
        driven(ssepld.East(40, 0.3), s=0.5, **QUIET)


@pytest.mark.slow
def test_a_long_east_chain_has_the_biased_activity():
    model = driven(ssepld.East(100, 0.2, boundary="open"), s=0.1, **QUIET)
    assert model.is_exact and model.method == "mps"
    assert model.quality.psi == pytest.approx(-0.0424270, abs=1e-7)
    assert_near(run(model, t_obs=1000, n_clones=20).mean_rate, model.quality.mean_rate, 0.004)


@pytest.mark.full
def test_noise_that_varies_and_two_coordinates_on_a_grid():
    model, x = driven(diffusion_zoo.stretched_process(), s=1.5, **QUIET), np.linspace(-2, 2, 9)
    truth = x / 2 - 2 * np.arcsinh(x) * np.sqrt(1 + x * x)
    np.testing.assert_allclose(model.force(x), truth, atol=1e-4)
    matrix, area = np.array([[-1, 0.5], [-0.2, -1.5]]), np.array([[0, 0.5], [-0.5, 0]])
    plane, _ = diffusion_zoo.linear_system(matrix, 1.0, weights=[1, 0.3], linear=0.2, area=area)
    points = np.random.default_rng(0).uniform(-1, 1, (20, 2))
    one, other = (driven(plane, s=0.5, method=m, **QUIET) for m in ("riccati", "grid"))
    np.testing.assert_allclose(one.force(points), other.force(points), atol=1e-3)
