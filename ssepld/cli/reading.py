"""Read options as people type them, or say how to type them."""

from __future__ import annotations

import argparse
import re
import sys
from typing import Any

_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ]\d{3})+")


def number(text: str) -> float:
    """Read a real number. A typeset minus is a minus."""
    try:
        return float(re.sub("[−–]", "-", text))
    except ValueError:
        hint = "Write it like 28.5 or 1e5."
    if re.search("[,;]", text):
        hint = (
            "Write decimals with a point (28.5), thousands without a mark (10000), and several "
            "values with spaces between them (10 20)."
        )
    raise argparse.ArgumentTypeError(f"{text!r} is not a number. {hint}")


def count(text: str) -> float:
    """Read a whole number, in which a mark before three digits is more likely one of thousands."""
    if _GROUPED.fullmatch(text):
        raise argparse.ArgumentTypeError(
            f"{text!r} is ambiguous. Write {re.sub('[^0-9]', '', text)} without a mark, or "
            f"{re.split('[^0-9]', text)[0]} without decimals."
        )
    return number(text)


def duration(text: str) -> float:
    """Read a time, which may well have three decimals."""
    value = number(text)
    if _GROUPED.fullmatch(text) and text.endswith("000"):
        print(
            f"warning: {text} is read as {value:g}. Write thousands without a mark.",
            file=sys.stderr,
        )
    return value


class Once(argparse.Action):
    """Stores a value. A second one still replaces it, as scripts may rely on, but not silently."""

    def __call__(self, parser: Any, options: Any, value: Any, flag: str | None = None) -> None:
        given = vars(options).setdefault("_given", {})
        if given.setdefault(self.dest, value) != value:
            print(f"warning: {flag} is given twice, and only the last counts.", file=sys.stderr)
        setattr(options, self.dest, value)
