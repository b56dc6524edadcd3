"""Read arrays of numbers as users hold them, and name the entry that is at fault."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.base import Floats
from ssepld.models.chain.description.labels import Labels, is_labelled

#: Probabilities that are rounded to fewer digits than this are taken as they stand.
_FEWEST_DIGITS = 4
#: Probabilities may always miss their sum by this much, which admits single precision.
_SLACK = 1e-6
#: Rounding never excuses more than this.
_MOST_ROUNDING = 0.01


def _is_number(cell: Any) -> bool:
    try:
        float(np.nan if cell is None else cell)
    except (TypeError, ValueError):
        return False
    return True


def _not_numbers(name: str, array: Any, labels: Labels | None) -> InputError:
    if array is not None and array.ndim and array.dtype.kind in "OUS":
        for place, cell in np.ndenumerate(array):
            if not _is_number(cell) and not checks.is_sequence(cell):
                known = labels if labels and set(array.shape) == {labels.n} else None
                where = ", ".join(known[i] if known else str(i) for i in place)
                return InputError(
                    f"{name}[{where}]={str(cell)!r} is not a number. Correct that entry. A table "
                    "read from a file needs its labels as the index, and plain decimal numbers."
                )
    return InputError(
        f"{name} is not an array of real numbers. Give numbers, in rows of equal length."
    )


def numbers(name: str, value: Any, labels: Labels | None = None, masked: float = np.nan) -> Any:
    """Give a float array, dense or CSR, that shares no memory with ``value``.

    An entry under a mask becomes ``masked``, unless it is 0 there: what a mask hides is never used.
    """
    from scipy import sparse

    array = None
    try:
        if sparse.issparse(value):
            if value.dtype.kind in "biuf":
                return sparse.csr_array(value.astype(float))
        else:
            hidden = np.ma.asarray(value)
            array = np.asarray(hidden.data)
            if array.dtype.kind in "biufO":
                if np.ma.is_masked(hidden):
                    array = np.where(hidden.mask & (array != 0), masked, array)
                return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise _not_numbers(name, array, labels)


def require_finite(name: str, values: Floats, where: Callable[[int], str], what: str) -> Floats:
    """Refuse the first value that is not finite. ``where`` gives its place, as the user sees it."""
    if not np.isfinite(values).all():
        i = int(np.isfinite(values).argmin())
        fault = "is not finite" + ", or is masked or missing" * bool(np.isnan(values[i]))
        raise InputError(f"{name}[{where(i)}]={values[i]:g} {fault}. Give {what}.")
    return values + 0.0  # -0.0 becomes 0.0, so that both have one definition


def by_state(name: str, value: Any, labels: Labels) -> Floats:
    """Give one finite number for each state, from values that may have labels."""
    return in_order(name, labels.arranged(name, value), labels)


def in_order(name: str, value: Any, labels: Labels) -> Floats:
    """Give one finite number for each state, from values in the order of the states."""
    values = numbers(name, value, labels)
    if values.shape != (labels.n,):
        raise InputError(
            f"{name} has shape {values.shape}, but there are {labels.n} states. "
            "Give one number for each."
        )
    values = values if isinstance(values, np.ndarray) else values.toarray()
    return require_finite(name, values, labels.__getitem__, "finite numbers")


def rounding(values: Floats, terms: int) -> float:
    """Give how far from 1 a sum of so many of these probabilities may be, given their digits."""
    values, slack = values[values > 0], _SLACK
    with np.errstate(all="ignore"):
        leading = values / 10.0 ** np.floor(np.log10(values))
    for digits in range(_FEWEST_DIGITS + 4, _FEWEST_DIGITS - 1, -1):
        half_unit = 0.5001 * 10.0**-digits
        if np.allclose(leading, leading.round(digits - 1), 1e-12, 0):
            slack = max(slack, min(terms, 10) * half_unit)
        if np.allclose(values, values.round(digits), 1e-12, 0):
            slack = max(slack, terms * half_unit)
    return min(slack, _MOST_ROUNDING)


def read_initial(initial: Any, labels: Labels) -> Floats:
    """Give the probability of each state at time 0."""
    if initial in labels or not (checks.is_sequence(initial) or is_labelled(initial)):
        return 1.0 * (np.arange(labels.n) == labels.find("initial", initial))
    chances = by_state("initial", initial, labels)
    if (chances < 0).any():
        i = int(chances.argmin())
        raise InputError(f"initial[{labels[i]}]={chances[i]:g} is negative. Give probabilities.")
    if not abs(chances.sum() - 1) <= rounding(chances, labels.n):
        raise InputError(
            f"initial sums to {chances.sum():.9g}. Give probabilities that sum to 1, or one state."
        )
    return chances / chances.sum()


def read_function(name: str, function: Callable[[Any], Any], states: Any) -> list[Any]:
    """Give a function's value in each of these states."""
    values = []
    for state in states:
        try:
            values.append(function(state))
        except Exception as error:
            raise InputError(
                f"{name} raised {error!r} for the state {state!r}. It must take a state, such as "
                "that one, and return a number."
            ) from error
    return values


def on_sites(function: Callable[[Any], Any], n: int) -> list[Any] | None:
    """Give a function's value on each configuration, or None if it does not take them."""
    values = []
    for state in range(n):
        sites = np.zeros(n, np.int64)
        sites[state] = 1
        try:
            values.append(function(sites))
        except Exception:  # it may be a function of the state's number
            return None
        if np.ndim(values[-1]):
            return None
    return values
