"""The ideal guide h of a model, from whichever solver can give the top eigenvector."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ssepld import checks
from ssepld.errors import InputError, SolverError
from ssepld.models.base import Model, read_bias, require_model
from ssepld.models.chain.graph import one_way_pair
from ssepld.models.driven.drive import Drive, Quality, Tied, evenly_drawn, pace_of
from ssepld.theory.methods import solver_class
from ssepld.theory.solver import Question

#: The methods that give h, the best first.
METHODS = ("truncation", "riccati", "grid", "mps", "diagonalisation")
#: States that stand for p_ave, where no more are needed.
TYPICAL_STATES = 1024


def one_bias(model: Model, lam: Any, s: Any) -> float:
    """Check a bias that must be one number, and give it as s."""
    if isinstance(s, Mapping):
        raise InputError(
            "s is a dictionary, but h is found only for a bias on the model's own A. Make the "
            "counter, or the weighted sum, the model's A, and give s as one number."
        )
    name, _, (bias, *_) = read_bias(require_model(model), lam, s)
    if checks.is_sequence(s if lam is None else lam):
        raise InputError(f"{name} is a sequence, but h suits one bias. Give one value.")
    return bias


def owner_of(model: Model) -> str:
    """Name a model, for the label of its guide."""
    owner = f"{model.name}({', '.join(f'{k}={v}' for k, v in model.parameters.items())})"
    if definition := model.description.definition:
        owner += f" {hashlib.blake2b(definition.encode(), digest_size=6).hexdigest()}"
    return owner


def method_for(model: Model, method: str) -> str:
    """Give the method that is to find h. Diagonalisation says for itself why it cannot."""
    if method != "auto":
        if cause := solver_class(method).refusal(model, Question()):
            raise InputError(f"method={method!r} {cause}. Use method='auto'.")
        return method
    for name in METHODS:
        solver = solver_class(name)
        if not solver.refusal(model, Question()) and solver.volunteers(model):
            return name
    raise SolverError(
        f"No exact solver can give the eigenvector of {model.name}, whose states cannot be listed "
        "or laid on a grid. Use ssepld.estimate, which fits a guide."
    )


def _by_list(model: Model, s: float) -> Drive:
    from ssepld.theory.diagonalisation import Listing
    from ssepld.theory.listed_steering import ListedSteering, Lookup

    table = (listing := Listing(model)).table
    if one_way_pair(len(table.states), table.source, table.target):
        raise InputError(
            "model is reducible or can be absorbed: some of its states cannot be reached from "
            "others. So it has no single driven process. ssepld.check_model names two such states."
        )
    solution = listing.limit(s)
    try:
        psi, mean, _ = map(float, solution.cumulants())
        solution.require_vectors()
    except SolverError as error:
        raise Tied(*error.args) from None
    chances = np.exp(listing.share(solution.log_ave))
    log_h = Lookup(table.states, solution.log_h[listing.orbit], owner_of(model))
    typical = table.states[evenly_drawn(chances, TYPICAL_STATES)]
    steering, quality = ListedSteering(log_h, typical), Quality.ideal(psi, 0.0, mean, 0.0)
    pace = pace_of(model, s, psi, typical)
    return Drive(s, "diagonalisation", log_h, steering, table.states, chances, pace, quality)


def ideal_drive(
    model: Any, s: float, method: str, seconds: float, tick: Callable[[], None]
) -> Drive:
    """Solve for h. Only matrix product states heed ``seconds``.

    A SolverError says that h is out of reach, and an InputError that there is none.
    """
    from ssepld.theory.diffusions.ideal import by_grid, by_riccati
    from ssepld.theory.mps.guide import by_matrix_products
    from ssepld.theory.truncation.ideal import by_truncation

    solvers = {
        "truncation": lambda: by_truncation(model, s, tick),
        "riccati": lambda: by_riccati(model, s),
        "grid": lambda: by_grid(model, s, tick),
        "mps": lambda: by_matrix_products(model, s, owner_of(model), seconds, tick),
        "diagonalisation": lambda: _by_list(model, s),
    }
    return solvers[method_for(model, method)]()
