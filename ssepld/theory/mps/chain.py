"""All that the solver learns of a model before it is given a bias."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ssepld.models.base import Ints, recall
from ssepld.models.local import LocalTerms
from ssepld.theory.mps.jumps import Jumps, list_jumps
from ssepld.theory.mps.ordering import not_a_chain, order_sites
from ssepld.theory.mps.sector import Sector, find_sector

#: Values of one site. An operator on it has the square of this many entries.
_MOST_VALUES = 256


class Chain(NamedTuple):
    local: LocalTerms
    #: The site at each place of the row.
    order: Ints
    jumps: Jumps
    sector: Sector


def local_terms_of(model: Any) -> LocalTerms:
    local = recall(model, "local terms", model.local_terms)
    if local is None:
        raise not_a_chain(
            "a rule of this model uses too many sites or values, or the state as a whole"
        )
    return local


def chain_of(model: Any, tick: Callable[[], None] = lambda: None) -> Chain:
    """Study a model that has local terms, or raise SolverError if it is no chain."""

    def study() -> Chain:
        local = local_terms_of(model)
        if local.n_values > _MOST_VALUES:
            raise not_a_chain(f"this model's sites have more than {_MOST_VALUES} values")
        order = order_sites(local.n_sites, {term.sites for term in local.terms})
        jumps = list_jumps(local, order)
        sector = find_sector(model, local, order, jumps, tick)
        return Chain(local, order, jumps.rows(~np.isnan(jumps.rate)), sector)

    return recall(model, "chain", study)
