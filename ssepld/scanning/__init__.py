"""`scan`: the whole curve over a range of biases, at points that it chooses itself.

It stands above both the exact solvers and `estimate`, so that neither need know of the other.

``curve``
    The points so far, and what they say of the variance between them.
``peak``
    Brackets the variance's peak, and says what kind of peak it is.
``plan``
    Chooses the next bias. It depends on the points alone, so a checkpoint need keep nothing else.
``sources``
    Gives one point, from `exact` if that can answer and otherwise from `estimate`.
``span``, ``checkpoint``, ``dataset``, ``call``
    One model's range and points, the file, the result, and the function itself.
"""

from ssepld.scanning.call import scan

__all__ = ["scan"]
