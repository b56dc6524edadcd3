"""Matrix Market files, sparse or dense.

SciPy's reader is not used, since it reads "1,5" as 1 and names no bad cell.
"""

from __future__ import annotations

from array import array

import numpy as np

from ssepld.errors import InputError
from ssepld.readers.listing import Listing, require_plausible_size
from ssepld.readers.records import Records, require_count
from ssepld.readers.text import quoted

BANNER = "%%matrixmarket"
_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")
#: What an entry is multiplied by, to give its mirror image.
_MIRRORS = {"general": 0, "symmetric": 1, "skew-symmetric": -1}


def _banner(text: str) -> tuple[bool, bool, int]:
    """Say whether the file is sparse, whether it has values, and how it is mirrored."""
    line = text[:1000].lstrip().partition("\n")[0]
    words = line.lower().split()
    if len(words) != 5 or words[:2] != [BANNER, "matrix"]:
        raise InputError(
            f"Line 1 holds {quoted(line)}, but a Matrix Market file begins with a line like "
            "'%%MatrixMarket matrix coordinate real general'."
        )
    for word, known in zip(words[2:], (("coordinate", "array"), _FIELDS, _MIRRORS), strict=True):
        if word not in known:
            raise InputError(f"Line 1 says {quoted(word)}. A chain needs {' or '.join(known)}.")
    return words[2] == "coordinate", words[3] != "pattern", _MIRRORS[words[4]]


def read_market(text: str) -> Listing:
    is_sparse, has_values, mirror = _banner(text)
    records, wanted = Records(text, "%"), "the numbers of rows and columns"
    wanted += ", and of entries" * is_sparse
    sizes = records.sizes(wanted)
    if len(sizes) != 2 + is_sparse:
        raise records.fault([*map(str, sizes)], wanted)
    if (n := sizes[0]) != sizes[1]:
        raise InputError(f"It has {n:,} rows and {sizes[1]:,} columns. Give a square matrix.")
    width = 2 + has_values if is_sparse else 1
    lines, ends, values = array("q"), array("q"), array("d")
    for words in records:
        if len(words) != width:
            raise records.fault(words, ("a value", "a row and a column", "i, j, value")[width - 1])
        if is_sparse:
            ends.extend((records.state(words[0], 1, 1, n), records.state(words[1], 2, 1, n)))
        values.append(records.number(words[-1], width) if width != 2 else 1.0)
        lines.append(records.line)
    require_count(len(values), sizes[2] if is_sparse else n * (n + mirror) // (1 + abs(mirror)))
    require_plausible_size(n, len(values))
    if is_sparse:
        source, target = np.array(ends, np.int64).reshape(-1, 2).T
    else:  # column by column
        target, source = np.triu_indices(n, int(mirror < 0) if mirror else -n)
    weight, line = np.array(values), np.array(lines)
    if mirror:
        if (source < target).any() and (source > target).any():
            raise InputError(
                "It is declared symmetric, but lists entries on both sides of the diagonal. List "
                "one side, or declare it general."
            )
        off = source != target
        source, target = np.append(source, target[off]), np.append(target, source[off])
        weight, line = np.append(weight, mirror * weight[off]), np.append(line, line[off])
    return Listing(n, source, target, weight, lambda i: f"Line {line[i]}, column {width}", True)
