"""Check the arguments of a `Diffusion`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.base import Floats
from ssepld.models.functions.interpreting import describe, show
from ssepld.models.functions.source import Source

#: The guide has a matrix with a row and a column for each.
MAX_COORDINATES = 2000


def read_numbers(name: str, given: Any) -> Floats:
    try:
        values = np.asarray(given)
    except ValueError:  # from rows of different lengths
        values = np.array(None)
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} is {given!r:.60}, which is not made of real numbers. Give some.")
    if not np.isfinite(values).all():
        raise InputError(f"{name} is {show(values)}, which is not finite. Give finite numbers.")
    return np.array(values, float, order="C")


def read_initial(initial: Any) -> Floats:
    if callable(initial):
        raise InputError(
            "initial is a function. Give the state itself: a number, or one for each coordinate."
        )
    values = read_numbers("initial", initial)
    if values.ndim > 1 or not 1 <= values.size <= MAX_COORDINATES:
        raise InputError(
            f"initial has the shape {values.shape}. Give a number, or a flat list of 1 to "
            f"{MAX_COORDINATES:,} of them."
        )
    return values


def read_periods(period: Any, size: int) -> Floats:
    """Give 0 for each coordinate that has none."""

    def one(value: Any) -> float:
        none = value is None or (isinstance(value, int | float) and value in (0, np.inf))
        return 0.0 if none else checks.positive("period", value)

    if not checks.is_sequence(period):
        return np.full(size, 0.0 if period is None else checks.positive("period", period))
    if len(periods := [one(value) for value in list(np.asarray(period, object))]) != size:
        raise InputError(
            f"period has {len(periods)} entries for {size} coordinates. Give one number for all, "
            "or one for each, with None for those that are not periodic."
        )
    return np.array(periods)


def check_shape(role: str, subject: str, shape: tuple[int, ...], size: int) -> None:
    if role == "noise":
        fits = shape[:1] in ((), (size,)) and len(shape) <= 2 and 0 not in shape
        wanted = f"a number, {size} numbers, or a matrix with {size} rows"
    elif role in ("drift", "current"):
        fits = shape == (size,) or (size == 1 and not shape)
        wanted = f"one number for each of the {size} coordinates of initial"
    else:
        fits, wanted = shape in ((), (1,)), "one number"
    if not fits:
        raise InputError(f"{subject} has the shape {shape}. Make it {wanted}.")


def shape_of(role: str, source: Source, initial: Floats) -> tuple[int, ...]:
    """Call a function in Python at the initial state, and check what it gives."""
    x = initial.copy() if initial.ndim else float(initial)
    try:
        with np.errstate(all="ignore"):
            value = source.function(x)
    except Exception as error:
        raise InputError(
            f"{role} raised {describe(error)} at the initial state, x={show(x)}. It must take "
            "one argument, which is a number if initial is, and otherwise an array."
        ) from None
    if not np.array_equal(x, initial):
        raise InputError(f"{role} changes its argument. Work on x.copy().")
    shape = read_numbers(f"{role}(initial)", value).shape
    check_shape(role, f"{role}(initial)", shape, initial.size)
    return shape


def constant(role: str, given: Any, size: int) -> Callable[[Any], Any]:
    """Give the function that has a constant value. One number serves for every coordinate."""
    values = read_numbers(role, given)
    if role != "integrand" and not values.ndim and size > 1:
        values = np.full(size, values)
    check_shape(role, role, values.shape, size)
    value = values if values.size > 1 else values.item()
    return lambda x: value
