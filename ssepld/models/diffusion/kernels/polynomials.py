"""Recognise a plain polynomial of one number.

Checked code may leave a loop at any operation, so it does not vectorise. A polynomial in floats
needs no checks: the machine's arithmetic is Python's, until it overflows and the run ends anyway.
"""

from __future__ import annotations

import dis
from types import FunctionType

_LOADS = ("LOAD_CONST", "LOAD_DEREF", "LOAD_GLOBAL", "LOAD_SMALL_INT")
_HARMLESS = (*_LOADS, "RESUME", "COPY_FREE_VARS", "RETURN_VALUE", "UNARY_NEGATIVE", "NOP")
#: So few whole numbers, each so small, cannot overflow together.
_MOST_WHOLE, _LARGEST_WHOLE = 6, 1000
_HIGHEST_POWER = 8


def is_polynomial(function: FunctionType) -> bool:
    """Say whether it only adds, subtracts and multiplies numbers, and takes small powers of x."""
    code, cells = function.__code__, function.__closure__ or ()
    captured = function.__globals__ | {
        name: cell.cell_contents for name, cell in zip(code.co_freevars, cells, strict=True)
    }
    steps, values = list(dis.get_instructions(code)), []
    for i, step in enumerate(steps):
        if step.opname.startswith("LOAD_FAST"):
            continue
        if step.opname not in (*_HARMLESS, "BINARY_OP"):
            return False
        if step.opname in _LOADS:
            is_name = step.opname in ("LOAD_DEREF", "LOAD_GLOBAL")
            values.append(captured.get(step.argval) if is_name else step.argval)
        elif step.opname == "BINARY_OP" and step.argrepr not in ("+", "-", "*"):
            base, power = steps[i - 2 : i]
            of_x = step.argrepr == "**" and base.opname.startswith("LOAD_FAST")
            if not (of_x and type(power.argval) is int and 1 <= power.argval <= _HIGHEST_POWER):
                return False
    whole = [each for each in values if not isinstance(each, float)]
    small = all(type(each) is int and abs(each) <= _LARGEST_WHOLE for each in whole)
    return code.co_argcount == 1 and small and len(whole) <= _MOST_WHOLE
