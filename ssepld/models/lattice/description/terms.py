"""A lattice model as local terms, read from the table of its moves."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ssepld.models.functions.source import Source
from ssepld.models.lattice.kernels.rules import Rules
from ssepld.models.lattice.kernels.tabulation import Terms, tabulate_leniently
from ssepld.models.local import LocalTerms, Term


def local_terms(
    rules: Rules, sources: Mapping[str, Source], table: Terms | None
) -> LocalTerms | None:
    """``table`` is the kernel's, if there is one."""
    if (table := table or tabulate_leniently(rules, sources)) is None:
        return None
    n_sites, n_values, terms = rules.n_sites, rules.code.n_values, []
    for origin, row in zip(table.origins, table.sites.tolist(), strict=True):
        sites = tuple(site for site in row if site < n_sites)
        entries = origin + np.arange(n_values ** len(sites))
        changes = table.changes[entries, : len(sites)]
        after = entries - origin + changes @ n_values ** np.arange(changes.shape[1])
        numbers = table.rates[entries], table.increments[entries], table.integrands[entries]
        terms.append(Term(sites, *numbers, after))
    return LocalTerms(n_sites, n_values, terms, rules.bits)
