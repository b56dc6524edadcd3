"""Dataset in, HoloViews object out.

Importing this module in a notebook is all that is needed to see a plot, with no network. Plots
share one look, sit side by side with ``+``, lie over each other with ``*``, and go to PNG, SVG or
PDF through :func:`export`.

A parameter that is a dimension of the dataset becomes a slider, which needs no running kernel.
:func:`curve`, :func:`rate_function` and :func:`convergence` draw one series for each value
instead, unless ``slider=`` names it. Statistics come from :mod:`ssepld.analysis`: give a plot the
result of a run, or the output of the analysis that it shows.
"""

from ssepld.plots import _notebook
from ssepld.plots._convergence import convergence
from ssepld.plots._curves import curve, rate_function
from ssepld.plots._distributions import brute_force, overlap
from ssepld.plots._export import export
from ssepld.plots._genealogy import ancestors, family_tree
from ssepld.plots._joint import joint
from ssepld.plots._parallel import communication, scaling
from ssepld.plots._space import density_profile, kymograph, snapshots, structure_factor
from ssepld.plots._steps import number_line, population
from ssepld.plots._tail import tail
from ssepld.plots._time import autocorrelation, transients

__all__ = [
    "ancestors",
    "autocorrelation",
    "brute_force",
    "communication",
    "convergence",
    "curve",
    "density_profile",
    "export",
    "family_tree",
    "joint",
    "kymograph",
    "number_line",
    "overlap",
    "population",
    "rate_function",
    "scaling",
    "snapshots",
    "structure_factor",
    "tail",
    "transients",
]

_notebook.activate()
