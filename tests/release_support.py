"""The calls behind the stored checkpoints, and a description of the public interface.

Both were run with the first release to make files in tests/fixtures. Never change what they do.
"""

import argparse
import functools
import inspect
import warnings

import ssepld
from ssepld import analysis, cli, errors, plots, theory, widgets
from ssepld.cloning.problem import STEERED

SIZES = {"n_clones": 40, "n_runs": 2, "n_lines": 4, "seed": 3, "threads": 1}


def clustering(sites):
    return 0.3 * (sites[1:] * sites[:-1]).sum()


def left_half(sites):
    return sites[:6].sum()


def _rate(state, site, move):
    return (state[site - 1] + 0.1) * (0.7 if state[site] else 0.3)


def _flip(state, site, move):
    state[site] = 1 - state[site]


def _excited(state):
    return state.sum()


def stored_calls():
    """Give the arguments of `run` by name. Each leaves dt to its default, which may change."""
    spins = ssepld.LatticeModel(
        6,
        initial=[1, 0, 0, 1, 0, 0],
        rate=_rate,
        jump=_flip,
        reach=1,
        observables={"excited": _excited},
        name="Spins",
    )
    ring = {"model": ssepld.SSEP(12), "lam": 40, "t_obs": 24}
    calls = {
        "auto_guide": ring | {"guide": "auto", "frame_dt": 3},
        "own_functions": ring | {"guide": clustering, "observe": left_half},
        "lattice": {"model": spins, "s": 0.3, "t_obs": 40},
    }
    return {name: call | SIZES for name, call in calls.items()}


def _signature(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception that adds nothing to its built-in base
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else _default(p.default)]
        for p in parameters
    ]


def _default(value):
    return getattr(value, "__name__", None) or repr(value)


def _public(module):
    own = [name for name in vars(module) if name[0].isupper() and name != "Any"]
    return getattr(module, "__all__", own)


@functools.cache
def signatures():
    found = {}
    for module in (ssepld, analysis, theory, plots, widgets, errors):
        for name in _public(module):
            if callable(value := getattr(module, name)):
                found[f"{module.__name__}.{name}"] = _signature(value)
    for call in (ssepld.run, ssepld.sweep):  # this default follows the model, so ask the SSEP's
        t_obs = int(call(ssepld.SSEP(4), 0, n_clones=1, n_lines=0, progress=False).t_obs)
        next(each for each in found[f"ssepld.{call.__name__}"] if each[0] == "t_obs")[2] = (
            f"{t_obs}"
        )
    return found


def members():
    """List what users read from the objects that they are given."""
    classes = {"Cluster": ssepld.Cluster, "Diagnosis": analysis.Diagnosis}
    classes |= {name: getattr(widgets, name) for name in widgets.__all__ if name[0].isupper()}
    found = {name: [key for key in vars(kind) if key[0] != "_"] for name, kind in classes.items()}
    kinds = {name: getattr(errors, name) for name in _public(errors)}
    return found | {name: [base.__name__ for base in kind.__mro__] for name, kind in kinds.items()}


def flags():
    commands = argparse.ArgumentParser().add_subparsers()
    for module in (cli.run, cli.estimate, cli.lab, cli.doctor):
        module.register(commands)
    for action in commands.choices["run"]._actions:  # the model checks this one
        if action.dest == "dynamics":
            action.choices = action.choices or (*ssepld.SSEP(4).dynamics_names, STEERED)
    return {
        name: [
            f"{flag} {choice}".strip()
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
            for choice in ["", *(action.choices or [])]
        ]
        for name, parser in commands.choices.items()
    }


@functools.cache
def datasets():
    """List the variables, with their dimensions, and the attributes of each kind of result."""
    ring, small = ssepld.SSEP(8), {"n_clones": 50, "t_obs": 60, "n_runs": 3, "seed": 1}
    observe = ["hops", "weight", "occupancy", "escape_rate"]
    result = ssepld.run(ring, [5, 10, 15], observe=observe, frame_dt=5, dt=2, **small)
    grid = ssepld.sweep(ring, 10, **small | {"n_clones": [10, 20, 40, 80]})
    chain = ssepld.MarkovChain([[0, 1], [3, 0]])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = {
            "run": result,
            "run of a chain": ssepld.run(chain, s=0.1, **small),
            "sweep": grid,
            "estimate": ssepld.estimate(ring, 10, 0.1, seed=1),
            "estimate of a chain": ssepld.estimate(chain, s=[0.1], rtol=0.1, seed=1),
            "diagnose": ssepld.diagnose(result).figures,
            "extrapolate": analysis.extrapolate(grid),
            "exact": ssepld.exact(ring, 10),
            "exact at a finite time": ssepld.exact(ring, 10, t_obs=5),
            "mft": ssepld.mft([10, 30]),
            "record_steps": widgets.record_steps(),
        }
        for name in sorted({*analysis.__all__} - {*found, "Diagnosis"}):
            found[name] = getattr(analysis, name)(result)
    return {
        name: [f"{key}({', '.join(v.dims)})" for key, v in data.variables.items()]
        + [f"attribute {key}" for key in data.attrs]
        for name, data in found.items()
    }
