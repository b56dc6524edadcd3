"""Exact answers for counts that have no cap, from the states within a box that grows.

``box``
    Lists the states that can be reached within a box, which respects every conservation law.
``classes``
    The long-time limit on such a list, in which species may die out.
``growth``
    Grows the box until the answer settles. The last change is reported as the error.
``ideal``
    The eigenvector and the higher cumulants, from a box that is larger still.
"""

from ssepld.theory.truncation.growth import Truncation

__all__ = ["Truncation"]
