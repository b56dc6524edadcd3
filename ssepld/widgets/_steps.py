"""Watch the real cloning loop, one selection at a time, with a handful of clones."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from ssepld import checks
from ssepld.cloning.loop import Cloning
from ssepld.cloning.problem import SELECTIONS, Problem
from ssepld.cloning.selection import Selection, index_line
from ssepld.cloning.team import NumberLine, Team
from ssepld.cloning.workers import Workers
from ssepld.entry.grid import check_work
from ssepld.errors import InputError
from ssepld.models.base import Floats, Ints, Model, Rows, read_bias, require_model
from ssepld.models.ssep import SSEP
from ssepld.results.schema import label, provenance, with_model

_RULER, _MOMENTS = 2**18, 5
_NAMES = {
    "step": "selection step",
    "clone": "place in the population",
    "rule": "selection method",
    "weight": "weight Υ of the interval",
    "point": "place of the point on the number line, as a fraction of its length",
    "parent": "clone that the point selects",
    "configuration": "configuration at the end of the interval, before selection",
    "motion": "configuration at evenly spaced moments of the interval",
}


class _Witness(Team):
    """A team of one process, which notes what each selection is given."""

    def __init__(self) -> None:
        self.seen: list[tuple[Selection, Ints, Rows]] = []

    def resample(self, selection: Selection, line: NumberLine, rows: Rows, *more: Any) -> int:
        self.seen.append((selection, line.weights.copy(), rows.copy()))
        return super().resample(selection, line, rows, *more)


def _points(selection: Selection) -> Floats:
    """Find where a selection's points fall, by applying it to a finely and evenly ruled line."""
    ruler, marks = np.ones(_RULER, np.int64), np.empty(selection.n_clones, np.int64)
    ruled = dataclasses.replace(selection, total=_RULER)
    if selection.method == "eq":
        ruled.children(ruler, 0, 0, marks)
    else:
        ruled.draw(*index_line(ruler), 0, marks)
    return (marks + 0.5) / _RULER


def record_steps(
    model: Model | None = None,
    lam: float | None = None,
    *,
    s: float | None = None,
    n_clones: int = 12,
    n_steps: int = 12,
    dt: float = 2.0,
    selection: str = "eq",
    seed: int = 1,
) -> xr.Dataset:
    """Run the cloning algorithm on a few clones, and keep everything about every selection.

    It is the run that ``ssepld.run`` makes with the same arguments and ``t_obs = n_steps * dt``.
    Draw it with ``plots.number_line`` and ``plots.family_tree``.

    Parameters
    ----------
    model
        The process. The default is ``SSEP(L=12)``, and then the bias defaults to ``lam=28``.
    lam, s
        The bias, as one of the two.
    n_clones, n_steps
        Size of the population, up to 64, and number of selections, up to 100.
    dt, selection, seed
        As in ``ssepld.run``.

    Returns
    -------
    xarray.Dataset
        ``weight`` and ``configuration`` of each ``clone`` at each ``step``, and its ``motion`` on
        the way there. For both values of ``rule``, the ``point`` that fills each place in the next
        generation, and the ``parent`` that it selects. The run goes on with the method that
        ``selection`` names.

    Examples
    --------
    >>> steps = record_steps(lam=0, n_clones=4)
    >>> steps.parent.sel(step=1, rule="eq").values  # equal weights: one copy each
    array([0, 1, 2, 3])
    """
    if model is None:
        model, lam = SSEP(12), 28 if lam is None and s is None else lam
    if checks.is_sequence(lam) or checks.is_sequence(s):
        raise InputError("The bias is a sequence. Give one value of lam or s.")
    name, given, (strength,) = read_bias(require_model(model), lam, s)
    n_clones = checks.integer("n_clones", n_clones, 1, 64)
    n_steps, dt = checks.integer("n_steps", n_steps, 1, 100), checks.positive("dt", dt)
    selection = checks.choice("selection", selection, SELECTIONS)
    seed, dynamics = checks.integer("seed", seed, 0), model.dynamics_names[0]
    problem = Problem(model, strength, n_clones, n_steps * dt, dt, selection, dynamics, seed, 0)
    check_work(problem)
    witness = _Witness()
    cloning = Cloning(problem, witness, Workers())
    motion, dynamics_in = [], problem.schedule()
    for step in range(n_steps):
        key, moments = (
            problem.stream("dynamics", step),
            np.linspace(0, 1, _MOMENTS) * problem.duration(step),
        )
        paths = [
            dynamics_in(step).partway(row[: model.n_words].copy(), slot, key, moments[-1], moments)[
                0
            ]
            for slot, row in enumerate(cloning.rows)
        ]
        motion.append(np.swapaxes([model.configurations(path) for path in paths], 0, 1))
        next(cloning)

    weights, points, parents, states = [], [], [], []
    for (made, whole, rows), growth in zip(witness.seen, cloning.log_growth, strict=True):
        both = [dataclasses.replace(made, method=method) for method in SELECTIONS]
        weights.append(whole / whole.mean() * np.exp(growth))
        points.append([_points(each) for each in both])
        parents.append([each.all_parents(whole) for each in both])
        states.append(model.configurations(np.ascontiguousarray(rows[:, : model.n_words])))
    steps = xr.Dataset(
        {
            "weight": (("step", "clone"), weights),
            "configuration": (("step", "clone", "site"), states),
            "motion": (("step", "moment", "clone", "site"), motion),
            "point": (("step", "rule", "clone"), points),
            "parent": (("step", "rule", "clone"), parents),
        },
        {"step": 1 + np.arange(n_steps), "clone": np.arange(n_clones), "rule": list(SELECTIONS)},
        provenance("record_steps", model, seed=str(seed)),
    )
    scalars = {"s": strength, name: given[0], "dt": dt, "selection": selection}
    return label(with_model(steps.assign_coords(scalars), model), _NAMES)
