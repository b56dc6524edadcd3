"""Numbers as people should read them, and symbols for consoles that lack them."""

from __future__ import annotations

import codecs
import math
import sys
import unicodedata

#: The handler of encoding errors that spells symbols out, as in ``text.encode("ascii", SPELT)``.
SPELT = "ssepld.spelt"
_SPELLINGS = {
    **{"±": "+/-", "×": "x", "≈": "~", "≤": "<=", "≥": ">=", "−": "-", "–": "-", "·": "*"},
    **{"→": "->", "∞": "infinity", "λ": "lambda", "²": "^2", "⟨": "<", "⟩": ">", "…": "..."},
}


def _spelling(symbol: str) -> str:
    name = unicodedata.name(symbol, "")
    if symbol in _SPELLINGS or name.startswith("GREEK"):
        return _SPELLINGS.get(symbol) or name.split()[-1].lower()
    plain = unicodedata.normalize("NFKD", symbol).encode("ascii", "ignore")
    return (plain or symbol.encode("ascii", "backslashreplace")).decode()


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelling, error.object[error.start : error.end])), error.end


codecs.register_error(SPELT, _spell)


def printable(text: str) -> str:
    """Spell out whatever the standard output could not print."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELT).decode(encoding)


def with_error(value: float, error: float) -> str:
    """Write a value to the precision of its error, which gets two significant digits.

    >>> with_error(0.2217946, 0.000412)
    '0.22179 ± 0.00041'
    """
    if not (math.isfinite(value) and math.isfinite(error)):
        return f"{value:.4g} ± ?"
    if error <= 0:
        return f"{value:.6g} ± 0"
    decimals = 1 - math.floor(math.log10(error))
    if not -4 <= decimals <= 8:
        power = math.floor(math.log10(max(abs(value), error)))
        return f"({with_error(value / 10.0**power, max(error / 10.0**power, 1e-7))})e{power}"
    places = max(decimals, 0)
    return f"{round(value, decimals):.{places}f} ± {round(error, decimals):.{places}f}"
