"""`read_model`: tell a file's format, and hand it to that format's reader."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.arguments import for_counter, read_counters
from ssepld.readers import market, prism
from ssepld.readers.chains import as_jumps, by_pairs, make_chain
from ssepld.readers.listing import Listing
from ssepld.readers.sbml.network import read_sbml
from ssepld.readers.tables.cells import SEPARATORS
from ssepld.readers.tables.layout import read_table
from ssepld.readers.text import read_text
from ssepld.results.files import as_path

#: The arguments that settle what a file leaves open, and their values.
CHOICES = {
    "layout": ("matrix", "transposed", "edges"),
    "values": ("rates", "probabilities"),
    "decimal": (".", ","),
    "separator": SEPARATORS,
}
_OF_PRISM = (".lab", ".sta", ".pexp", ".prism", ".sm", ".pm", ".nm")


def _extension(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _format(path: Path, text: str) -> str:
    start, extension = text[:1000].lstrip().lower(), _extension(path)
    if start.startswith(("<?xml", "<sbml", "<!")) or extension in (".xml", ".sbml"):
        return "SBML"
    if start.startswith(market.BANNER) or extension == ".mtx":
        return "Matrix Market"
    if extension in (*_OF_PRISM, *prism.STATE_REWARDS, *prism.TRANSITION_REWARDS):
        raise InputError("Of PRISM's files, give the .tra, as from -exportmodel model.all.")
    return "PRISM" if extension == ".tra" else "table"


def _file(name: str, value: Any) -> Path:
    """Leave links as they are: the extension and the files beside go by the name given."""
    as_path(name, value)
    return Path(value).expanduser()


def _exists(name: str) -> bool:
    try:
        return Path(name).expanduser().is_file()
    except (OSError, RuntimeError):  # text that can be no name of a file
        return False


def _oriented(listing: Listing, layout: str | None) -> Listing:
    if layout == "transposed":
        listing.source, listing.target = listing.target, listing.source
    return listing


def _increments(path: Path, chain: Listing, told: Mapping[str, Any]) -> Any:
    if _extension(path) in prism.TRANSITION_REWARDS:
        return prism.transition_rewards(path, chain)
    layout = told["layout"] or ("matrix" if chain.is_matrix else None)
    try:
        if _format(path, text := read_text(path)) == "Matrix Market":
            table = market.read_market(text)
        else:
            table = read_table(text, layout, told["separator"], told["decimal"])
        return by_pairs(_oriented(table, layout), chain)
    except InputError as error:
        raise InputError(f"In {path.name}, which jumps names: {error}") from None


def _read(
    path: Path,
    jumps: Any,
    state: Any,
    initial: Any,
    counters: Any,
    told: Mapping[str, Any],
    **rest: Any,
) -> Any:
    text = read_text(path)
    kind = _format(path, text)
    usable = {"table": CHOICES, "Matrix Market": ("layout", "values"), "PRISM": ("values",)}
    for name, value in told.items():
        if value is not None and name not in usable.get(kind, ()):
            raise InputError(f"{name}={value!r} means nothing for a file of {kind}. Leave it out.")
    if kind == "SBML":
        return read_sbml(text, jumps, state, initial, counters=counters, **rest)
    counters, further = read_counters(counters), {}
    parts = (each.get("jumps") if isinstance(each, Mapping) else each for each in counters.values())
    used = frozenset(each for each in parts if isinstance(each, str))
    chain, jumps, state = _chain(path, text, jumps, state, initial, told, used)
    for key, value in counters.items():
        with for_counter(key):
            further[key] = _counter(path, text, chain, value, told)
    del text
    return make_chain(chain, told["values"], jumps, state, initial, further, **rest)


def _counter(
    path: Path, text: str, chain: Listing, value: Any, told: Mapping[str, Any]
) -> tuple[Any, Any]:
    """Give a counter's ``jumps`` and ``state``. A column or a second file is read as for *A*."""
    jumps, state = value, None
    if isinstance(value, Mapping) and value and value.keys() <= {"jumps", "state"}:
        jumps, state = value.get("jumps", 0), value.get("state")
    elif callable(value) or (isinstance(value, Mapping) and {*map(str, value)} <= {*chain.states}):
        jumps, state = 0, value
    if isinstance(jumps, str | os.PathLike) or isinstance(state, str | os.PathLike):
        listed, jumps, state = _chain(path, text, jumps, {} if state is None else state, 0, told)
        jumps = as_jumps(listed, listed.increment) if jumps is None else jumps
    return jumps, state


def _chain(
    path: Path,
    text: str,
    jumps: Any,
    state: Any,
    initial: Any,
    told: Mapping[str, Any],
    used: frozenset[str] = frozenset(),
) -> tuple[Listing, Any, Any]:
    """List a chain. Gives what is left of ``jumps`` and ``state`` once their files are read.

    ``used`` are the columns that counters have named.
    """
    kind = _format(path, text)
    in_file = isinstance(jumps, os.PathLike) or (isinstance(jumps, str) and _exists(jumps))
    if kind == "table":
        column = 0 if in_file else used if jumps is None and used else jumps
        chain = read_table(text, told["layout"], told["separator"], told["decimal"], column)
    elif kind == "PRISM":
        wanted = {"jumps": jumps is None, "state": state is None, "initial": initial is None}
        chain = prism.read_prism(path, text, **wanted)
    else:
        chain = market.read_market(text)
    _oriented(chain, told["layout"])
    if isinstance(jumps, str | os.PathLike):
        if in_file or chain.increment is None:
            chain.increment = _increments(_file("jumps", jumps), chain, told)
        jumps = None
    if isinstance(state, str | os.PathLike):
        if kind != "PRISM":
            raise InputError(f"state={state!r} is text. Give numbers, such as {{{state!r}: 1}}.")
        state = prism.state_rewards(_file("state", state), chain)
    return chain, jumps, state


@checks.known_keywords
def read_model(
    path: str | os.PathLike[str],
    jumps: Any = None,
    state: Any = None,
    *,
    initial: Any = None,
    layout: str | None = None,
    values: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    counters: Mapping[str, Any] | None = None,
    observables: Mapping[str, Any] | None = None,
    parameters: Mapping[str, int | float | str] | None = None,
    name: str | None = None,
) -> Any:
    """Read a chain or a network of reactions from a file.

    A table (CSV or TSV), a Matrix Market file or PRISM's ``.tra`` gives a :class:`MarkovChain` or a
    :class:`DiscreteChain`. SBML gives :class:`Reactions`, and needs the extra ``sbml``.

    Parameters
    ----------
    path
        The file, of at most 250 MB. It may be packed with gzip.
    jumps, state, initial
        As for the model's class. Each replaces what the file says of it. For SBML they go by the
        ids of reactions and species. For a chain, ``jumps`` may also be a dictionary by pairs of
        states or by actions, the name of a column, or a second file. ``state`` may be PRISM's
        ``.srew``.
    layout
        ``"matrix"``, whose rows are the jumps out of a state; ``"transposed"``, whose columns are;
        or ``"edges"``. Like the next three, it is needed only if an error asks for it.
    values
        ``"rates"`` or ``"probabilities"``.
    decimal, separator
        The decimal mark of a table, and what stands between its cells.
    counters
        Further additive observables by name. Each is given as ``jumps`` is, or as
        ``{"jumps": ..., "state": ...}``.
    observables, parameters, name
        As for the model's class.
    """
    file = _file("path", path)
    told = {"layout": layout, "values": values, "decimal": decimal, "separator": separator}
    for key, value in told.items():
        if value is not None:
            checks.choice(key, value, CHOICES[key])
    rest = {"observables": observables, "parameters": parameters, "name": name}
    try:
        return _read(file, jumps, state, initial, counters, told, **rest)
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None
