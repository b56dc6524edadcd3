"""``driven``: get h from a solver or a fit, make a model of it, and say how good that is.

``making``
    Checks the arguments, and chooses between the two.
``fitting``
    The fitted guide, and the biased ensemble that it is held against.
``trial``
    Follows a driven process, and finds fault with it.
"""

from ssepld.driving.making import driven

__all__ = ["driven"]
