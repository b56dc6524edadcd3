"""Make a chain from what a file lists: in which kind of time, and with which observable."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.arguments import for_counter
from ssepld.models.base import Floats
from ssepld.models.chain import DiscreteChain, MarkovChain
from ssepld.models.chain.description.arrays import numbers
from ssepld.readers.listing import Listing
from ssepld.readers.text import quoted

#: Probabilities that were rounded to two digits still have sums this close to 1.
_ROUNDING = 0.02
#: A generator's rows sum to zero, to this share of its diagonal.
_BALANCE = 1e-4


def _sum_to(aim: float, listing: Listing, ends: Any) -> bool:
    stays = listing.source == listing.target
    diagonal = np.bincount(ends[stays], np.abs(listing.weight[stays]), listing.n)
    slack = _ROUNDING if aim else _BALANCE * diagonal
    return bool((np.abs(listing.sums(ends) - aim) <= slack).all())


def _values(listing: Listing, given: str | None) -> str:
    """Tell rates from probabilities, and refuse a matrix that is the wrong way round."""
    values = given or listing.values
    if listing.heading and not values:
        raise InputError(
            f"It is unclear what the column {quoted(listing.heading)} holds. Give values='rates' "
            "or values='probabilities' or, if it holds neither, convert it."
        )
    staying = listing.weight[listing.source == listing.target]
    has_diagonal = listing.is_matrix and bool(staying.any())
    aim = 0 if (staying < 0).any() else 1
    by_rows = _sum_to(aim, listing, listing.source)
    must_add_up = has_diagonal or values == "probabilities"
    may_add_up = must_add_up or values is None
    if listing.is_matrix and may_add_up and not by_rows and _sum_to(aim, listing, listing.target):
        raise InputError(
            f"Its columns sum to {aim}, but its rows do not. Give layout='transposed' if each "
            "column holds the jumps out of one state"
            + (", or values='rates' if each row holds the rates out of one." * (not must_add_up))
            + "." * must_add_up
        )
    if values or not aim:
        return values or "rates"
    if by_rows and not has_diagonal:
        raise InputError(
            "The numbers out of each state sum to 1, so it is ambiguous whether time is discrete. "
            "Give values='probabilities' or values='rates'."
        )
    return "probabilities" if has_diagonal and listing.weight.max() <= 1 else "rates"


def _refuse_negative(listing: Listing, values: str) -> None:
    """Only a generator's diagonal may be negative. A list of edges may hold that too."""
    is_diagonal = (listing.source == listing.target) & (values == "rates")
    if not listing.is_matrix:
        is_diagonal &= _sum_to(0, listing, listing.source)
    if len(bad := np.flatnonzero((listing.weight < 0) & ~is_diagonal)):
        raise InputError(
            f"{listing.where(bad[0])} holds {listing.weight[bad[0]]:g}, but {values} cannot be "
            "negative. Give at least 0."
        )


def _by_name(jumps: Mapping[Any, Any], listing: Listing) -> Floats:
    """Give the increments from a dictionary by pairs of states, or by names of channels."""
    states = listing.states
    pairs = zip(listing.source.tolist(), listing.target.tolist(), strict=True)
    columns = [[(states[i], states[j]) for i, j in pairs], *listing.channels]
    wanted = {
        tuple(map(str, key)) if isinstance(key, tuple) else key: checks.real(f"jumps[{key!r}]", x)
        for key, x in jumps.items()
    }
    known = {key for column in columns for key in column}
    for key in wanted.keys() - known:
        names = sorted({name for column in listing.channels for name in column} - {""})
        raise InputError(
            f"jumps has {key!r}, which is no jump of this chain.{checks.suggestion(key, names)} "
            f"Give a pair of states, such as {columns[0][0] if columns[0] else (0, 1)}"
            + (f", or a name such as {names[0]!r}." if names else ".")
        )
    return np.sum([[wanted.get(key, 0.0) for key in column] for column in columns], axis=0)


def by_pairs(table: Listing, listing: Listing) -> Floats:
    """Give the increments from a second file. Those where there is no jump are ignored."""
    states = {label: i for i, label in enumerate(listing.states)}
    if table.labels is None and listing.is_matrix and table.n == listing.n:
        place = np.arange(table.n)
    elif stray := [label for label in table.states if label not in states]:
        raise InputError(f"It has the state {stray[0]!r}, which the chain lacks. Use the same.")
    elif table.is_matrix and table.n != listing.n:
        raise InputError(f"It has {table.n} states, but the chain has {listing.n}. Use the same.")
    else:
        place = np.array([states[label] for label in table.states])
    cells = (place[table.source] * listing.n + place[table.target]).tolist()
    increments = dict(zip(cells, table.weight.tolist(), strict=True))
    if len(increments) < len(cells):
        raise InputError("It lists a pair of states twice. Give each pair one increment.")
    wanted = (listing.source * listing.n + listing.target).tolist()
    return np.array([increments.get(cell, 0.0) for cell in wanted])


def _as_matrix(listing: Listing, entries: Floats) -> Any:
    import xarray
    from scipy import sparse

    matrix = sparse.coo_array((entries, (listing.source, listing.target)), (listing.n, listing.n))
    if listing.labels is None:
        return matrix
    labels = np.array(listing.labels, object)
    return xarray.DataArray(matrix.toarray(), [("from", labels), ("to", labels)])


def _from_square(jumps: Any, listing: Listing) -> Floats:
    """Give the increments of edges from a matrix, whose rows go by the states' numbers."""
    states, n = listing.states, listing.n
    if jumps.shape != (n, n) or not all(state.isdecimal() for state in states):
        raise InputError(
            f"jumps has shape {jumps.shape}, but the file lists edges among {n} states, which "
            "would need numbers too. Give one increment for each edge, or a dictionary by pairs."
        )
    place = np.argsort(np.argsort([float(state) for state in states]))
    return np.asarray(jumps[place[listing.source], place[listing.target]]).ravel()


def as_jumps(listing: Listing, increment: Floats | None) -> Any:
    """Give increments that go by the file's entries in the form that its weights have."""
    return (
        _as_matrix(listing, increment) if listing.is_matrix and increment is not None else increment
    )


def _lone_states(listing: Listing) -> Any:
    """An edge of weight 0 keeps the place of a numbered state that has none."""
    numbered = np.arange(listing.n if listing.labels is None else 0)
    return np.setdiff1d(numbered, np.append(listing.source, listing.target))


def _parts(listing: Listing, jumps: Any, state: Any) -> dict[str, Any]:
    """Give the two parts of an observable as the chain's class takes them."""
    if isinstance(jumps, Mapping):
        jumps = as_jumps(listing, _by_name(jumps, listing))
    if isinstance(state, int | float):
        state = dict.fromkeys(listing.states, state)
    if not (listing.is_matrix or jumps is None):
        if hasattr(jumps, "columns") or len(getattr(jumps, "dims", ())) > 1:
            raise InputError(
                "jumps has labels, but the file lists edges. Give a dictionary by pairs."
            )
        if (jumps := numbers("jumps", jumps)).ndim > 1:
            jumps = _from_square(jumps, listing)
        jumps = np.append(jumps, 0 * _lone_states(listing)) if jumps.ndim else jumps
    return {"jumps": jumps, "state": state}


def _edges(listing: Listing) -> tuple[Any, Any, Floats]:
    source, target, weight = listing.source, listing.target, np.maximum(listing.weight, 0)
    if listing.labels is None:
        lone = _lone_states(listing)
        return np.append(source, lone), np.append(target, lone), np.append(weight, 0 * lone)
    labels = np.array(listing.labels, object)
    if all(x.isdecimal() and len(x) < 16 and x == str(int(x)) for x in listing.labels):
        labels = labels.astype(np.int64)
    return labels[source], labels[target], weight


def make_chain(
    listing: Listing,
    values: str | None,
    jumps: Any,
    state: Any,
    initial: Any,
    counters: Mapping[str, tuple[Any, Any]],
    **rest: Any,
) -> Any:
    """Each of ``jumps``, ``state`` and ``initial`` replaces what the file says of it."""
    values = _values(listing, values)
    _refuse_negative(listing, values)
    kind = MarkovChain if values == "rates" else DiscreteChain
    jumps = as_jumps(listing, listing.increment) if jumps is None else jumps
    jumps, rest["state"] = _parts(
        listing, jumps, listing.state if state is None else state
    ).values()
    rest["initial"], rest["counters"] = listing.initial if initial is None else initial, {}
    for name, parts in counters.items():
        with for_counter(name):
            rest["counters"][name] = _parts(listing, *parts)
    if listing.is_matrix:
        return kind(_as_matrix(listing, listing.weight), jumps, **rest)
    return kind.from_edges(*_edges(listing), jumps, **rest)
