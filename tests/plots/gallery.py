"""One example of every plot, from small seeded runs."""

import functools

import numpy as np
import xarray as xr

import ssepld
from ssepld import plots, theory, widgets

QUIET = {"seed": 1, "threads": 1, "progress": False}
RING = ssepld.SSEP(12)


@functools.cache
def recorded():
    observe = ["hops", "rho1", "occupancy"]
    sizes = {"n_clones": 300, "t_obs": 200, "dt": 1, "n_runs": 4, "n_lines": 100, "frame_dt": 0.5}
    return ssepld.run(RING, [0, 10, 25, 40], observe=observe, **sizes, **QUIET)


@functools.cache
def sizes():
    lam = [0, 10, 20, 30, 40]
    return ssepld.sweep(L=[8, 12], lam=lam, n_clones=200, t_obs=200, dt=1, n_runs=4, **QUIET)


@functools.cache
def populations():
    return ssepld.sweep(RING, 28, n_clones=[30, 100, 300], t_obs=200, dt=1, n_runs=8, **QUIET)


@functools.cache
def east():
    options = {"n_clones": 200, "t_obs": 200, "dt": 1, "n_runs": 3, "frame_dt": 1}
    return ssepld.run(ssepld.East(10, 0.3), s=[-0.1, -0.05, 0], **options, **QUIET)


@functools.cache
def chain():
    model = ssepld.MarkovChain([[0, 1], [2, 0]])
    options = {"n_clones": 200, "t_obs": 30, "dt": 0.5, "n_runs": 3, "frame_dt": 0.1}
    return model, ssepld.run(model, s=[-0.5, 0, 0.5], **options, **QUIET)


@functools.cache
def two_biases():
    model = ssepld.MarkovChain([[0, 1], [2, 0]], state=[0, 1])
    return ssepld.exact(model, s={"A": [-2, -1, 0, 2], "activity": [-0.5, 0, 0.5]})


def one():
    return recorded().sel(lam=25)


def brute_force():
    options = {"n_clones": 500, "n_lines": 500, "t_obs": 30, **QUIET}
    cloned = ssepld.run(RING, [5, 20], dt=1, n_runs=4, **options)
    return plots.brute_force(ssepld.run(RING, 0, **options), cloned, exact=True)


def tail():
    model, values = chain()[0], np.arange(4, 60, 6)
    found = ssepld.tail(model, 5, values, rtol=0.3, **QUIET)
    return plots.tail(found, exact=theory.exact_tail(model, 5, np.arange(4, 59)))


def made_up_traffic():
    counts = np.random.default_rng(0).poisson(20, (6, 6))
    return xr.Dataset({"clones_sent": (("rank", "to_rank"), counts)})


def made_up_efficiencies():
    ranks = np.array([1, 2, 4, 16, 64])
    values = 1 / (1 + np.outer([0.002, 0.02], ranks - 1))
    return xr.Dataset(
        {"efficiency": (("scheme", "ranks"), values), "projected": ("ranks", ranks > 2)},
        {"scheme": ["first", "second"], "ranks": ranks},
    )


EXAMPLES = {
    "kymograph": lambda: plots.kymograph(recorded(), centre=True),
    "overlap": lambda: plots.overlap(recorded()),
    "overlap_exact": lambda: plots.overlap(
        one(), "rho1", exact=theory.exact_distributions(RING, "rho1", lam=[25])
    ),
    "k": lambda: plots.curve(sizes(), exact=True, mft=True),
    "phi": lambda: plots.curve(sizes(), "phi", exact=True, slider="L"),
    "chi": lambda: plots.curve(recorded(), "chi", exact=True, mft=True),
    "susceptibility": lambda: plots.curve(sizes(), "susceptibility", exact=True, mft=True),
    "rho1": lambda: plots.curve(recorded(), "rho1", exact=True, mft=True),
    "rate_function": lambda: plots.rate_function(sizes().sel(L=12), exact=True, mft=True),
    "transients": lambda: plots.transients(one(), "rho1"),
    "transients_end": lambda: plots.transients(recorded(), last=20),
    "autocorrelation": lambda: plots.autocorrelation(one(), ["hops", "rho1"], max_delay=20),
    "convergence": lambda: plots.convergence(populations(), exact=True),
    "family_tree": lambda: plots.family_tree(one()),
    "ancestors": lambda: plots.ancestors(one()),
    "density_profile": lambda: plots.density_profile(one(), mft=True),
    "structure_factor": lambda: plots.structure_factor(one()),
    "number_line": lambda: plots.number_line(widgets.record_steps(n_steps=3)),
    "growing_tree": lambda: plots.family_tree(widgets.record_steps(), step=8),
    "brute_force": brute_force,
    "tail": tail,
    "communication": lambda: plots.communication(made_up_traffic()),
    "scaling": lambda: plots.scaling(made_up_efficiencies()),
    "east_kymograph": lambda: plots.kymograph(east()),
    "east_overlap": lambda: plots.overlap(east()),
    "chain_path": lambda: plots.kymograph(chain()[1]),
    "chain_curve": lambda: plots.curve(
        chain()[1], "psi", exact=ssepld.exact(chain()[0], s=np.linspace(-0.5, 0.5, 21))
    ),
    "joint": lambda: plots.joint(two_biases(), ("A", "activity")),
    "joint_curve": lambda: plots.joint(two_biases().sel(s_A=0), "activity"),
    "chain_rate_function": lambda: plots.rate_function(chain()[1]),
}
