"""Steered runs converge to what plain ones do, however good or poor the guide."""

import dataclasses
import itertools
import shutil
from pathlib import Path

import model_zoo as zoo
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from model_support import started, tilted_generator
from resume_support import Stop, assert_same_bits, stop_at
from scipy.linalg import expm
from support import assert_agrees, one_in, p_value, reference

import ssepld
from ssepld import analysis, progress, theory
from ssepld.entry import guides

MODELS = {
    "ring": (ssepld.SSEP(10, 4), 0.3),
    "east": (ssepld.East(9, 0.4), 0.2),
    "current": (ssepld.ASEP(9, 4, p=2, q=0.5), -0.3),
    "integrand": (zoo.ising(8, 0.4, 0.1), 0.2),
    "many values": (zoo.zero_range(4, 6, 2.0, 0.3), 0.3),
    "open": (zoo.queues(5, 1.0, [1.2, 0.9, 1.5]), 0.4),
    "grid": (zoo.south_east(3, 0.4), 0.2),
    "torus": (zoo.ssep_on_a_torus(3, 4), 0.2),
    "chain": (ssepld.MarkovChain([[0, 2, 1], [3, 0, 0.5], [1, 0, 0]], 1, [0, 1, -1]), 0.5),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*top value")  # the queues are meant to fill up
FIXTURES = Path(__file__).parents[1] / "fixtures"


def steer(model, s, **options):
    return ssepld.run(model, s=s, **{"dynamics": "steered", "seed": 1, "progress": False} | options)


@pytest.fixture(params=["good", "poor"])
def quality(request, monkeypatch):
    fit = guides.automatic_guide

    def spoilt(*arguments):
        fitted = fit(*arguments)
        steering = fitted.steering
        noise = np.random.default_rng(0).normal(0, 0.07, len(steering.theta))
        steering = dataclasses.replace(steering, theta=noise - 0.3 * steering.theta)
        return dataclasses.replace(fitted, steering=steering)

    if request.param == "poor":
        monkeypatch.setattr(guides, "automatic_guide", spoilt)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_weights_are_exact_for_any_coefficients(name):
    """Compare ⟨Υ·f(end)⟩ and ⟨ΥA⟩ with the matrix exponential, for an arbitrary f."""
    (model, s), n, duration = MODELS[name], 100_000, 0.6
    n *= {"open": 10, "torus": 5}.get(name, 1)
    features, table = model.features(0), model.jump_table()
    theta = np.random.default_rng(1).normal(0, 0.12, features.size)
    rows, (log_weights, increments) = started(model, n), np.zeros((2, n))
    features.steered(theta, s, 1.0).advance(
        rows, np.arange(n), 2, duration, log_weights, increments
    )
    assert (rows[:, -1] == 2**64 - 1).all()

    def ends(bias):
        return table.initial @ expm(duration * tilted_generator(table, bias))

    def f(states):
        return 1.0 + states[:, 0] % np.uint64(5)

    assert_agrees(np.exp(log_weights) * f(rows), ends(s) @ f(table.states), 0.005)
    slope = (ends(s - 1e-5) - ends(s + 1e-5)).sum() / 2e-5
    assert_agrees(np.exp(log_weights) * increments, slope, 0.02)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "integrand"])
def test_the_survey_agrees_with_the_generator(name):
    model, s = MODELS[name]
    features, table = model.features(1), model.jump_table()
    theta = np.random.default_rng(1).normal(0, 0.1, features.size)
    survey = features.survey(theta, s, table.states, np.ones(len(table.states)))
    log_h = features.log_h(theta)(table.states)
    doob = tilted_generator(table, s) * np.exp(log_h - log_h[:, None])
    np.testing.assert_allclose(survey.values @ theta, log_h, atol=1e-10)
    np.testing.assert_allclose(survey.growth, doob.sum(axis=1), atol=1e-10)
    drift = (doob * (log_h - log_h[:, None])).sum(axis=1)
    np.testing.assert_allclose(survey.drift @ theta, drift, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_finite_time_values(name, quality):
    model, s = MODELS[name]
    more_clones = {"open": 20_000, "chain": 20_000, "integrand": 3000}  # psi is nearer to 0
    n_clones = more_clones.get(name, 1000)
    result = steer(model, s, n_clones=n_clones, t_obs=7, dt=0.8, n_runs=16, n_lines=0)
    exact = ssepld.exact(model, s=s, t_obs=7)
    assert_agrees(result.psi, float(exact.psi), 0.005)
    assert_agrees(result.mean_rate, float(exact.mean_rate), 0.015)


@pytest.mark.parametrize(
    "row", one_in(4, reference("finite_time").itertuples()), ids=lambda row: str(row[1:5])
)
def test_the_table_of_finite_time_values(row):
    n_clones = {1: 25_000, 10: 15_000, 100: 2000}[row.t_obs]
    # Among so many rows, an error from few runs would by chance be too small in one.
    sizes = {"n_clones": n_clones, "t_obs": row.t_obs, "n_runs": 64, "n_lines": 0}
    dt = 0.3 if row.t_obs == 1 else None
    result = steer(ssepld.SSEP(row.L, row.N), row.lam / row.L**2, dt=dt, **sizes)
    assert_agrees(result.phi, row.phi, 0.002)
    assert_agrees(result.k, row.k, 0.002)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ring", "east", "current", "chain"])
def test_distributions_pass_chi_squared_and_fail_when_swapped(name, quality):
    model, s = MODELS[name]
    if name == "east":  # deep in the quiet phase, p_end has a tail that needs 10⁴ clones or more
        s = -0.3
    exact = theory.exact_distributions(model, "escape_rate", s=s)
    values, below = exact.value.values, exact.p_end.values.cumsum()
    cuts = np.unique(np.minimum(below.searchsorted([0.3, 0.7]), len(values) - 2))
    cuts = np.arange(2) if len(values) == 3 else cuts
    edges = [values[0] - 1, *(values[cuts] + values[cuts + 1]) / 2, values[-1] + 1]
    wanted = {p: np.histogram(values, edges, weights=exact[p])[0] for p in ("p_ave", "p_end")}
    sizes = {"n_clones": 600, "t_obs": 120, "dt": 0.5, "n_runs": 24, "n_lines": 32}
    result = steer(model, s, observe="escape_rate", **sizes)
    each = [
        analysis.distributions(result.sel(run=run), "escape_rate", bins=edges, burn_in=30)
        for run in result.run
    ]
    for which, other in itertools.permutations(wanted):
        by_run = np.array([one[which] for one in each])
        assert p_value(by_run, wanted[which]) > 1e-3
        assert p_value(by_run, wanted[other]) < 1e-4


@pytest.mark.parametrize("name", ["ring", "east", "chain"])
def test_steering_evens_the_weights(name):
    model, s = MODELS[name]
    sizes = {"n_clones": 500, "t_obs": 200, "dt": 0.25, "n_lines": 0}
    plain, steered = (steer(model, s, **sizes, dynamics=kind) for kind in (None, "steered"))
    assert steered.deleted.median() < plain.deleted.median() / 2


def test_a_guide_of_ones_own_takes_over_the_selection():
    model, s = MODELS["east"]
    result = steer(model, s, guide=lambda sites: 0.3 * sites[0], t_obs=7, n_clones=2000, n_runs=16)
    assert result.attrs["guide"].startswith("custom")
    assert_agrees(result.psi, float(ssepld.exact(model, s=s, t_obs=7).psi), 0.005)


@pytest.mark.parametrize(
    "model",
    [
        ssepld.East(150, 0.4),
        ssepld.OpenASEP(70, 1, 0.3, 0.6, 0.7),
        *(MODELS[name][0] for name in ("integrand", "open", "grid", "torus")),
    ],
    ids=repr,
)
def test_rates_that_are_looked_up_make_the_jumps_that_the_rules_do(model):
    """Both kernels spend their random numbers alike, so they part only by rounding."""
    looked_up, n, ends = model.features(1), 50, []
    by_rules = looked_up.unpacked({})
    assert looked_up.packed() and not by_rules.packed()
    theta = np.random.default_rng(1).normal(0, 0.1, looked_up.size)
    for features in (looked_up, by_rules):
        rows, results = started(model, n), np.zeros((2, n))
        features.steered(theta, 0.2, 1.0).advance(rows, np.arange(n), 2, 3.0, *results)
        ends.append((rows, results))
    assert (ends[0][0] == ends[1][0]).all() and (ends[0][0] != started(model, n)).any()
    np.testing.assert_allclose(ends[0][1], ends[1][1], atol=1e-8)


def test_a_move_that_writes_further_than_was_seen_is_still_exact(monkeypatch):
    monkeypatch.setattr("ssepld.models.lattice.kernels.audit.written_stretch", lambda rules: (0, 0))
    model = ssepld.ASEP(9, 4, p=2, q=0.5)
    features, n = model.features(0).unpacked({}), 100_000  # as stored by 0.2, it calls the rules
    rows, results = started(model, n), np.zeros((2, n))
    theta = np.random.default_rng(1).normal(0, 0.1, features.size)
    features.steered(theta, 0.2, 1.0).advance(rows, np.arange(n), 2, 1.0, *results)
    assert_agrees(np.exp(results[0]), np.exp(float(ssepld.exact(model, s=0.2, t_obs=1).psi)), 0.005)


@pytest.mark.parametrize("L", [63, 64, 65, 128, 129])
def test_long_rings_keep_their_particles_and_make_legal_hops(L):
    model, sizes = ssepld.SSEP(L, L // 3), {"n_clones": 8, "t_obs": 40, "dt": 3}
    result = steer(model, 50 / L**2, frame_dt=0.002, observe="occupancy", n_paths=2, **sizes)
    sites, hops = result.trajectory.values[0], np.diff(result.trajectory_total.values[0])
    assert (sites.sum(axis=2) == model.N).all() and (result.occupancy.sum("site") == model.N).all()
    changed = sites[:, 1:] != sites[:, :-1]
    assert (changed.sum(axis=2) <= 2 * hops).all()
    single = changed[hops == 1]
    assert len(single) > 1000 and ((single & np.roll(single, 1, axis=1)).sum(axis=1) == 1).all()
    assert (result.trajectory_total[0, :, -1] == result.line_total.values[0, :2]).all()
    assert (result.trajectory[0, :, -1].values == result.occupancy[0, :2, -1].values).all()


@given(st.integers(4, 140), st.data(), st.floats(-3, 10), st.floats(0, 3))
def test_a_steered_clone_evolves_the_same_alone_as_in_company(L, data, s, size):
    model = ssepld.SSEP(L, data.draw(st.integers(2, L - 2)))
    features, slot = model.features(0), data.draw(st.integers(0, 9))
    dynamics = features.steered(np.random.default_rng(L).normal(0, size, features.size), s, 1.0)
    rows, results, own = started(model, 10), np.zeros((2, 10)), np.zeros((2, 1))
    alone = rows[slot : slot + 1].copy()
    dynamics.advance(rows, np.arange(10), 1, 0.5, *results)
    dynamics.advance(alone, np.array([slot]), 1, 0.5, *own)
    assert (model.configurations(rows).sum(axis=1) == model.N).all() and np.isfinite(results).all()
    assert (alone[0] == rows[slot]).all() and (own[:, 0] == results[:, slot]).all()


@pytest.mark.parametrize("name", ["ring", "east", "chain"])
def test_threads_and_checkpoints_change_no_bit(name, tmp_path, monkeypatch):
    call = {"n_clones": 3001, "t_obs": 30, "frame_dt": 0.7, "observe": "escape_rate", "n_lines": 8}
    whole = steer(*MODELS[name], **call, threads=1)
    np.testing.assert_allclose(whole.trajectory_total[0, 0, -1], whole.line_total[0, 0], 1e-5)
    np.testing.assert_allclose(whole[whole.attrs["increment"]].sum("time"), whole.line_total, 1e-5)
    monkeypatch.setattr(progress, "_REFRESH_SECONDS", 0)
    with pytest.raises(Stop):
        steer(*MODELS[name], **call, threads=3, checkpoint=tmp_path / "c", progress=stop_at(0.5))
    monkeypatch.delattr(guides, "automatic_guide")  # a later release would fit another guide
    assert_same_bits(steer(*MODELS[name], **call, threads=2, checkpoint=tmp_path / "c"), whole)


STORED_CALL = {"n_clones": 20, "t_obs": 40, "n_lines": 4, "threads": 1}


@pytest.mark.parametrize("name", ["ring", "east"])
def test_a_stored_steered_run_resumes_and_replays(name, tmp_path):
    """Other features, or other steps for the same features, would break the replay."""
    path = shutil.copy(FIXTURES / f"format1_steered_{name}.ckpt", tmp_path)
    result = steer(*MODELS[name], **STORED_CALL, checkpoint=path)
    assert (result[result.attrs["increment"]].sum("time") == result.line_total).all()


def test_the_plain_kernel_sets_no_limit_on_a_steered_interval():
    model, sizes = ssepld.SSEP(300), {"n_clones": 2, "t_obs": 2000, "dt": 2000}
    with pytest.raises(ssepld.errors.InputError, match="too much work"):
        steer(model, 1e-4, **sizes, dynamics="vector")
    assert float(steer(model, 1e-4, **sizes).k[0]) == pytest.approx(0.5, rel=0.02)
