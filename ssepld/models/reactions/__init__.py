"""A network of reactions among species whose counts have no cap.

Users write equations. A reader of files has parsed its own, and hands over channels instead::

    law = RateLaw(function, species=("S", "E"), formula="kcat * E * S / (2.5 + S)")
    channels = [
        Channel("supply", {}, {"S": 1}, 2.0),            # a number is a constant of mass action
        Channel("turnover", {"S": 1}, {"P": 1}, law),
    ]
    Reactions(channels, initial={"S": 0, "E": 5, "P": 0}, jumps={"turnover": 1})

A channel's id and the name of a species may be any text, and two channels may share an equation.
``jumps`` finds channels by their ids. The two directions of a reversible reaction may share one,
if the second has ``backward=True``. ``initial`` then lists every species, in the order of the
datasets, and may hold species that nothing changes.

A `RateLaw`'s function takes the counts of its ``species`` in that order, as integers, and gives the
number of events per unit time. It is compiled like any user's function, so it may be a closure over
other functions, or be built from a syntax tree. Checkpoints know it by its ``formula`` alone, which
must therefore hold the value of every constant. It is not called while a reactant is missing.
"""

from ssepld.models.reactions.description.model import Reactions
from ssepld.models.reactions.kernels.network import Channel, RateLaw

__all__ = ["Channel", "RateLaw", "Reactions"]
