"""A user's own simulator, which is known only by calling it.

`description` is the model. `kernels` moves clones through `calls`, which runs the user's functions
with the random numbers of `generator`. There are no features, so there is no automatic guide.

What other models state, this one must find out, from trials when it is made: `steps` learns what
``advance`` does with dt, `probe` its time scale, and `audit` and `outside` look for mistakes.
"""

from ssepld.models.simulator.description import Simulator

__all__ = ["Simulator"]
