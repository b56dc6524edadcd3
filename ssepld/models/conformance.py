"""Check that a model is fit to be cloned, and explain any mistake in it."""

from __future__ import annotations

import pickle
from dataclasses import dataclass

import numpy as np

from ssepld.compiled.streams import derive_key
from ssepld.errors import InputError, SolverError
from ssepld.models.base import Model, Rows, require_model
from ssepld.models.chain.graph import one_way_pair
from ssepld.models.functions.interpreting import show
from ssepld.models.jumping import Jumping, JumpTable
from ssepld.models.reducible import no_return
from ssepld.models.stepping import Stepping

_CLONES = 32
_LISTED_STATES = 20_000


@dataclass(frozen=True, repr=False)
class Report:
    """What `check_model` tried. It reads as text."""

    model: str
    passed: tuple[str, ...]
    skipped: tuple[str, ...]

    def __repr__(self) -> str:
        lines = [f"{self.model} passed:", *(f"  {line}" for line in self.passed)]
        return "\n".join(lines + [f"Not checked: {line}" for line in self.skipped])


def _list_states(model: Jumping) -> JumpTable | None:
    try:
        return model.jump_table(_LISTED_STATES)
    except SolverError:
        return None


def _check_irreducible(model: Model, jumps: JumpTable) -> None:
    if pair := one_way_pair(len(jumps.states), jumps.source, jumps.target):
        trapped, other = map(show, model.configurations(jumps.states[list(pair)]))
        raise InputError(
            f"The model is reducible: no path leads from state={trapped} to state={other}, so "
            "long-time answers can depend on the start. Add the missing moves, or make initial "
            "avoid frozen states and fix whatever the moves conserve."
        )


def _simulate(model: Model, dt: float, slots: range) -> tuple[Rows, bytes]:
    """Run some clones for one interval; give their states, and all that the last one produced."""
    n, chosen = len(slots), np.array(slots)
    rows, weights, increments = np.zeros((n, model.n_words), np.uint64), np.zeros(n), np.zeros(n)
    model.start(rows, chosen, derive_key("check", "start"))
    dynamics = model.dynamics(model.dynamics_names[0], 0.0)
    dynamics.advance(rows, chosen, derive_key("check"), dt, weights, increments)
    return rows, b"".join(array[-1].tobytes() for array in (rows, weights, increments))


def _check_replay(model: Model) -> None:
    import cloudpickle

    try:
        copy = pickle.loads(cloudpickle.dumps(model))
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to a cluster: copying it raised {error!r}. "
            "Let it refer only to numbers, arrays and functions."
        ) from error
    dt = model.default_dt(0.0)
    rows, outcome = _simulate(model, dt, range(_CLONES))
    for name in model.description.slow_observables:
        model.observable(name).measure(rows)
    if _simulate(copy, dt, range(_CLONES - 1, _CLONES))[1] != outcome:
        raise InputError(
            "The model is not deterministic: a clone replayed with the same random numbers did "
            "something else. Make its functions depend on their arguments alone."
        )


def check_model(model: Model) -> Report:
    """Look for the usual mistakes in a model, and say what was checked.

    A `LatticeModel` must compile, and its moves are tried along random walks from its initial
    states. If it has at most 20,000 states, every move of every state is tried, and each state
    must reach every other. So check a small lattice first.

    Raises
    ------
    InputError
        For the first mistake found, with the state in which it shows and a remedy.

    Examples
    --------
    >>> from ssepld import MarkovChain
    >>> check_model(MarkovChain([[0, 1], [3, 0]]))
    MarkovChain passed:
      each of the 2 states reaches every other
      a clone replays exactly, also on a copy such as a cluster receives
    """
    model = require_model(model)
    passed, skipped = [], []
    jumps: JumpTable | None = model.step_table() if isinstance(model, Stepping) else None
    if isinstance(model, Jumping):
        passed += model.audit(jumps := _list_states(model))
    if cause := no_return(model):
        skipped.append(
            f"long-time answers, since {cause}. With absorbing or transient states, only run and "
            "exact with a t_obs apply."
        )
    elif isinstance(model, Jumping | Stepping):
        if jumps is None:
            skipped.append(
                "that each state reaches every other. There are too many: try a smaller model."
            )
        else:
            _check_irreducible(model, jumps)
            passed.append(f"each of the {len(jumps.states):,} states reaches every other")
    _check_replay(model)
    passed.append("a clone replays exactly, also on a copy such as a cluster receives")
    return Report(model.name, tuple(passed), tuple(skipped))
