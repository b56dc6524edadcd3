"""Controls wired to the entry points and the plots, for JupyterLab and Voila.

:func:`explore` is the whole picture; :func:`kymograph` and :func:`overlap` are two of its parts.
:func:`cloning_steps`, :func:`brute_force` and :func:`population_bias` each teach one idea. All
return a :class:`Live` widget, which works in the background.
"""

from ssepld.widgets._explorer import Explorer, explore, kymograph, overlap
from ssepld.widgets._lessons import brute_force, population_bias
from ssepld.widgets._live import Live
from ssepld.widgets._stepping import cloning_steps
from ssepld.widgets._steps import record_steps

__all__ = [
    "Explorer",
    "Live",
    "brute_force",
    "cloning_steps",
    "explore",
    "kymograph",
    "overlap",
    "population_bias",
    "record_steps",
]
