"""Whatever a simulator does with dt or beside its arguments is made harmless, or named."""

# ruff: noqa: NPY002

import _thread
import functools
import itertools
import math
import random
import threading
import time

import numba
import numpy as np
import pytest
import simulator_zoo as zoo
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats

import ssepld
from ssepld.errors import InputError, SsepldWarning
from ssepld.models.simulator import Simulator

CALL = {"s": 0.0, "n_clones": 4, "seed": 1, "progress": False, "threads": 1}


def accumulated(dt, h):
    t, steps = 0.0, 0
    while t < dt:
        t, steps = t + h, steps + 1
    return steps


COUNTS = {
    "down": lambda dt, h: int(dt / h),
    "floor division": lambda dt, h: int(dt // h),
    "guarded": lambda dt, h: int(dt / h + 1e-9),
    "nearest": lambda dt, h: round(dt / h),
    "up": lambda dt, h: math.ceil(dt / h),
    "at least one": lambda dt, h: max(1, int(dt / h)),
    "at least one, nearest": lambda dt, h: max(1, round(dt / h)),
    "one more": lambda dt, h: int(dt / h) + 1,
    "arange": lambda dt, h: len(np.arange(0, dt, h)),
    "accumulated": accumulated,
}


@pytest.mark.parametrize("count", COUNTS.values(), ids=COUNTS)
@settings(max_examples=6, derandomize=True, deadline=None, phases=[Phase.generate])
@given(
    h=st.sampled_from([1.0, 0.1, 0.003, 1 / 30, 2e-15, 60.0, math.pi / 100]),
    steps=st.integers(1, 70),
    style=st.sampled_from(["random", "certain", "fitted"]),
)
def test_every_way_to_count_steps_makes_the_right_number(count, h, steps, style):
    def advance(state, dt, rng):
        n = count(dt, h)
        for _ in range(n):
            state[0] += 1 if style == "certain" else rng.random() * (style == "random" or dt / n)
        state[1] += dt
        return n

    model = zoo.in_python(lambda rng: [0.0, 0.0], advance)
    assert model.description.time_step == pytest.approx(h, rel=1e-8)
    step = model.description.time_step
    result = ssepld.run(model, **CALL, t_obs=100 * step, dt=steps * step)
    assert result.mean_rate.item() * 100 * step == pytest.approx(100)


def ignoring(x, dt, rng):
    x[0] = 4 * x[0] * (1 - x[0])
    return 1


def insisting(x, dt, rng):
    if dt != int(dt):
        raise ValueError("dt must be whole")
    return sum(ignoring(x, 1, rng) for _ in range(int(dt)))


@pytest.mark.parametrize("advance", [ignoring, insisting])
def test_a_map_makes_one_step_in_each_unit_of_time(advance):
    model = zoo.in_python(lambda rng: rng.random(), advance)
    assert ssepld.run(model, **CALL, t_obs=10, dt=4).mean_rate == 1
    with pytest.raises(InputError, match="not a whole number of steps"):
        ssepld.run(model, **CALL, t_obs=10, dt=2.5)


def euler(x, dt, rng):
    x += -x * dt + math.sqrt(2 * dt) * rng.normal()
    return x[0] * dt


def ten_eulers(x, dt, rng):
    return sum(euler(x, dt / 10, rng) for _ in range(10))


def one_chance(x, dt, rng):
    flips = rng.random() < 2 * dt
    x[0] = 1 - x[0] if flips else x[0]
    return flips


def overshooting(x, dt, rng):
    events = 0
    while dt > 0:
        dt, x[0], events = dt - rng.exponential(), 1 - x[0], events + 1
    return events


def map_times_dt(x, dt, rng):
    x[0] = 0.5 * x[0] + rng.normal()
    return x[0] * dt


@pytest.mark.parametrize("advance", [euler, ten_eulers, one_chance, overshooting, map_times_dt])
def test_dt_is_not_chosen_for_an_advance_whose_answers_depend_on_it(advance):
    with pytest.warns(SsepldWarning, match="would depend on dt"):
        model = zoo.in_python(zoo.origin, advance)
    for call in (ssepld.run, ssepld.estimate):
        with pytest.raises(InputError, match="would depend on dt"):
            call(model, s=0.1)
    assert np.isfinite(ssepld.run(model, **CALL, dt=0.01, t_obs=1).psi)


OWN, TICKS, MEMO, elapsed = np.random.default_rng(1), itertools.count(), {}, 0.0


def with_global(x, dt, rng):
    global elapsed
    elapsed += 1
    return rng.normal() * math.sin(elapsed)


def with_closure():
    last = [0.0]

    def advance(x, dt, rng):
        last[0] = last[0] / 2 + rng.normal()
        return last[0]

    return advance


class Particle:
    velocity = 0.0

    def advance(self, x, dt, rng):
        self.velocity += rng.normal()
        return self.velocity


def with_memo(x, dt, rng):
    x[0] = rng.normal()
    return MEMO.setdefault(round(x[0]), x[0])


@functools.cache
def disorder(site):
    return OWN.normal()


@numba.njit
def compiled_noise():
    return np.random.normal()


def with_fixed_seed(x, dt, rng):
    np.random.seed(0)
    return rng.normal() + np.random.normal()


@pytest.mark.parametrize(
    ("advance", "named"),
    [
        (lambda x, dt, rng: np.random.normal(), "draws from np.random"),
        (lambda x, dt, rng: random.random(), "draws from the random module"),
        (lambda x, dt, rng: OWN.normal(), "draws from OWN"),
        (lambda x, dt, rng: stats.norm.rvs(), "random_state=rng"),
        (lambda x, dt, rng: np.random.default_rng().normal(), "default_rng"),
        (lambda x, dt, rng: np.random.default_rng(0).normal(), "same noise"),
        (with_fixed_seed, "same noise"),
        (lambda x, dt, rng: time.perf_counter() % 1e-3, "the time"),
        (lambda x, dt, rng: compiled_noise(), "np.random within compiled code"),
        (lambda x, dt, rng: next(TICKS), "outside the array, in TICKS"),
        (with_global, "outside the array, in elapsed"),
        (with_closure(), "outside the array, in last"),
        (Particle().advance, "outside the array, in Particle.velocity"),
        (with_memo, "outside the array, in MEMO"),
        (lambda x, dt, rng: disorder(rng.integers(5)), "draws from OWN"),
    ],
)
def test_what_keeps_a_clone_from_replaying_is_named(advance, named):
    with pytest.raises(InputError, match=named):
        Simulator(zoo.origin, advance)


def test_a_start_from_elsewhere_is_named():
    with pytest.raises(InputError, match=r"initial is not repeatable.*np\.random"):
        zoo.in_python(lambda rng: np.random.normal(), zoo.relax)


def test_a_rare_draw_from_elsewhere_is_named_in_the_run():
    def advance(x, dt, rng):
        x[0] += 1 + rng.random()
        return np.random.normal() if x[0] > 1000 else 0.0

    with pytest.raises(InputError, match=r"draws from np\.random"):
        ssepld.run(zoo.in_python(zoo.origin, advance), **CALL, t_obs=700, dt=700)


def test_harmless_caches_work_arrays_and_seeds_from_rng_are_allowed():
    roots, work = {}, np.zeros(2)

    def advance(x, dt, rng):
        np.random.seed(rng.integers(2**32))
        x[0] = n = np.random.randint(50)
        work[:] = roots.setdefault(n, math.sqrt(n))
        return work.prod() - n + 1

    model = zoo.in_python(zoo.origin, advance)
    for _ in range(2):
        assert ssepld.run(model, **CALL, t_obs=20).mean_rate == pytest.approx(1)


def test_a_model_keeps_its_constants_or_says_that_they_have_changed():
    gain, table = 1.0, {"gain": 1.0}
    with pytest.warns(SsepldWarning, match="runs in Python"):
        model = Simulator(zoo.origin, lambda x, dt, rng: gain * table["gain"])
    gain = 2.0
    assert ssepld.run(model, **CALL, t_obs=5).mean_rate == 1
    table["gain"] = 3.0
    with pytest.raises(InputError, match=r"table\['gain'\] has changed"):
        ssepld.run(model, **CALL, t_obs=5)


def rebinding(x, dt, rng):
    x += rng.normal()
    x = x % 1
    return x[0]


def truncating(x, dt, rng):
    x[0] += rng.normal()
    return x[0]


@pytest.mark.filterwarnings("ignore:advance runs in Python")
@pytest.mark.parametrize(
    ("initial", "advance", "said"),
    [
        (zoo.origin, rebinding, r"x\[:\] = "),
        (lambda rng: 0, truncating, "let initial return floats|Let initial return floats"),
        (zoo.origin, lambda x, dt, rng: None, "returns nothing"),
        (zoo.origin, lambda x, dt, rng: x, "one real number"),
        (zoo.origin, lambda x, dt, rng: math.nan, "returned nan"),
        (zoo.origin, lambda x, dt, rng: x[3], r"IndexError.*x\[3\]"),
        (zoo.origin, lambda x, dt, rng: len(range(dt)), "dt is a float"),
        (zoo.origin, lambda x, dt: 0, r"def advance\(state, dt, rng\)"),
        (np.zeros(2), zoo.relax, r"def initial\(rng\)"),
        (lambda rng: None, zoo.relax, "not an array of numbers"),
        (lambda rng: (np.zeros(2), 1.0), zoo.relax, "not an array of numbers"),
        (lambda rng: np.zeros(rng.integers(1, 3)), zoo.relax, "one shape"),
    ],
)
def test_a_mistake_is_explained(initial, advance, said):
    with pytest.raises(InputError, match=said):
        Simulator(initial, functools.partial(advance))


def test_a_copy_that_is_not_written_back_is_warned_of():
    with pytest.warns(SsepldWarning, match="write the result back"):
        zoo.in_python(zoo.origin, lambda x, dt, rng: x[0] / 2 + rng.normal())


def failing_late(x, dt, rng):
    x[0] += 1
    if x[0] > 1000 and x[1] == 0:
        raise ValueError("too far")
    while x[0] > 1000 and x[1] == 1:
        x[2] += rng.normal()
    x[2] = math.nan if x[0] > 1000 else 0.0
    return 1.0


@pytest.mark.parametrize("make", [Simulator, zoo.in_python])
@pytest.mark.parametrize(("fault", "said"), [(0, "too far.*raise ValueError"), (2, "left the st")])
def test_a_late_fault_is_explained(make, fault, said):
    with pytest.raises(InputError, match=said):
        ssepld.run(make(lambda rng: [0.0, fault, 0.0], failing_late), **CALL, t_obs=2000)


@pytest.mark.parametrize("make", [Simulator, zoo.in_python])
def test_ctrl_c_ends_an_endless_loop(make):
    model, timer = (
        make(lambda rng: [0.0, 1, 0], failing_late),
        threading.Timer(0.5, _thread.interrupt_main),
    )
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        ssepld.run(model, **CALL, t_obs=2000)
    timer.join()
    assert ssepld.run(model, **CALL, t_obs=20).mean_rate == 1
