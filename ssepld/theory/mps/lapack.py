"""SciPy's BLAS and LAPACK, for kernels that work on blocks inside flat arrays.

Numba's own `np.dot` needs a new array object for each block, which costs more than the product of
two small ones. Every matrix here is contiguous and stored by rows, from some place in an array.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (it must be loaded before its functions are looked up)
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from ssepld.compiled.jit import inlined, kernel
from ssepld.models.base import Floats

_ROUTINES = {"dgemm": "blas", "dgesdd": "lapack", "dgesvd": "lapack"}
_ROUTINES |= {"dsyev": "lapack", "dgeev": "lapack"}
for _name, _library in _ROUTINES.items():
    _address = get_cython_function_address(f"scipy.linalg.cython_{_library}", _name)
    binding.add_symbol(f"ssepld_{_name}", _address)

_N, _T, _S, _V, _U = map(ord, "NTSVU")


def _by_reference(typing: Any, name: Any, arguments: Any) -> Any:
    """Call a routine with every argument by reference. ``(array, at)`` is a place in an array."""
    if not isinstance(name, types.StringLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def pointer(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.Array):
                return context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Tuple):
                array, at = cgutils.unpack_tuple(builder, value)
                return builder.gep(pointer(kind.types[0], array), [at])
            if isinstance(kind, types.Integer):  # and a letter is the first byte of its number
                value = context.cast(builder, value, kind, types.int32)
            return cgutils.alloca_once_value(builder, value)

        each = zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True)
        pointers = [builder.bitcast(pointer(*pair), cgutils.voidptr_t) for pair in each]
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        symbol = f"ssepld_{name.literal_value}"
        builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), pointers)
        return context.get_dummy_value()

    return types.none(name, arguments), generate


_fortran: Any = intrinsic(prefer_literal=True)(_by_reference)


@inlined
def multiply(shape: Any, a: Any, turn_a: Any, b: Any, turn_b: Any, c: Any, keep: float) -> None:
    """Set c = a·b + keep·c, where a is m × k and b is k × n once those marked are transposed."""
    m, k, n = shape
    how_a, how_b = _T if turn_a else _N, _T if turn_b else _N
    step_a, step_b = m if turn_a else k, k if turn_b else n
    _fortran("dgemm", (how_b, how_a, n, m, k, 1.0, b, step_b, a, step_a, keep, c, n))


@kernel
def left_vectors(matrix: Floats, m: int, n: int) -> tuple[Floats, Floats]:
    """Give the left singular vectors of an m × n matrix, as columns, and its singular values."""
    k = min(m, n)
    vectors, values, right = np.empty(m * k), np.empty(k), np.empty(k * n)
    size = 4 * k * k + 70 * (m + n)
    work, whole, failed = np.empty(size), np.empty(8 * k, np.int32), np.zeros(1, np.int32)
    spoilt = matrix.copy()
    _fortran(
        "dgesdd", (_S, n, m, spoilt, n, values, right, n, vectors, k, work, size, whole, failed)
    )
    if failed[0]:  # the fast method does, once in a long while
        spoilt = matrix.copy()
        _fortran(
            "dgesvd", (_N, _S, n, m, spoilt, n, values, right, n, vectors, k, work, size, failed)
        )
    return vectors, values


@kernel
def top_vector(columns: Floats, n: int, symmetric: bool) -> Floats:
    """Give the eigenvector of the greatest real eigenvalue. ``columns[j, i]`` is entry (i, j)."""
    step, size = columns.shape[1], 40 * n
    real, imaginary, vectors = np.empty(n), np.zeros(n), np.zeros((n, step))
    work, failed = np.empty(size), np.zeros(1, np.int32)
    if symmetric:
        _fortran("dsyev", (_V, _U, n, columns, step, real, work, size, failed))
        return columns[n - 1]
    _fortran(
        "dgeev",
        (_N, _V, n, columns, step, real, imaginary, work, 1, vectors, step, work, size, failed),
    )
    best = 0
    for i in range(1, n):
        if (imaginary[i] == 0, real[i]) > (imaginary[best] == 0, real[best]):
            best = i
    return vectors[best]
