"""The lines of a file that a program wrote: a line of sizes, and then that many records."""

from __future__ import annotations

from collections.abc import Iterator

from ssepld.errors import InputError
from ssepld.readers.tables.numbers import value_of
from ssepld.readers.text import MOST_CELLS, quoted, too_large

#: No index or size has more digits.
_DIGITS = 18


class Records:
    """Goes through the lines, and knows which one it is at."""

    def __init__(self, text: str, remark: str) -> None:
        self.line = 0
        self._ahead = self._records(text, remark)

    def _records(self, text: str, remark: str) -> Iterator[list[str]]:
        for self.line, line in enumerate(text.split("\n"), 1):
            if (words := line.split(None, MOST_CELLS)) and not words[0].startswith(remark):
                yield words

    def __iter__(self) -> Iterator[list[str]]:
        return self._ahead

    def fault(self, words: list[str], wanted: str) -> InputError:
        found = quoted(" ".join(words[:20]))
        return InputError(f"Line {self.line} holds {found}, but it should hold {wanted}.")

    def sizes(self, wanted: str) -> list[int]:
        """Read the first record."""
        words = next(self._ahead, [])
        if not words or not all(word.isdecimal() and len(word) <= _DIGITS for word in words):
            raise self.fault(words, wanted)
        if max(sizes := [int(word) for word in words]) > MOST_CELLS:
            raise too_large("states or entries", MOST_CELLS)
        return sizes

    def state(self, word: str, column: int, first: int, n: int) -> int:
        """Read the number of a state, which the file counts from ``first``."""
        if word.isdecimal() and len(word) <= _DIGITS and 0 <= (state := int(word) - first) < n:
            return state
        raise InputError(
            f"Line {self.line}, column {column} holds {quoted(word)}, which is no state. Give a "
            f"whole number from {first} to {first + n - 1}."
        )

    def number(self, word: str, column: int) -> float:
        try:
            value = float(word)
        except ValueError:  # it may be a fraction, or Fortran's 1D-3
            value = value_of(word if "," not in word else "", ".")
        if value - value == 0 and "_" not in word:
            return value
        raise InputError(
            f"Line {self.line}, column {column} holds {quoted(word)}, which is not a finite "
            "number. Write one like 0.25 or 1e-3."
        )


def require_count(found: int, declared: int) -> None:
    if found != declared:
        cause = "It may have been cut short" if found < declared else "Correct its line of sizes"
        raise InputError(f"It declares {declared:,} entries, but lists {found:,}. {cause}.")
