"""The SSEP as local terms: each bond swaps a particle with a hole."""

from __future__ import annotations

import numpy as np

from ssepld.models.local import LocalTerms, Term


def bonds(L: int) -> LocalTerms:
    unlike, swapped = np.array([0.0, 1.0, 1.0, 0.0]), np.array([0, 2, 1, 3])
    terms = [Term((j, (j + 1) % L), unlike, unlike, np.zeros(4), swapped) for j in range(L)]
    return LocalTerms(L, 2, terms, bits=1, starts_connect=True)
