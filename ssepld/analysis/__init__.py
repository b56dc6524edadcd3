"""Dataset in, dataset out: errors, fits, distributions and diagnostics.

Each function takes a result of ``run`` or ``sweep``. Its output keeps the result's parameters,
as coordinates or as leading dimensions, and its provenance. Where the points of a grid differ in
their times, bins or sites, the output holds the union, padded with NaN.

A variable marked ± has a partner ``x_err``, one standard error. It comes from independent runs.
A single run is cut into long blocks of time where that is sound, and otherwise the error is NaN.
``phi``, ``k``, ``chi``, ``susceptibility`` and ``scaled_rate_function`` are for the SSEP only.
``observable`` defaults to the increment, ``"hops"`` for the SSEP; the output's attributes
``observable`` and ``observable_long_name`` name it. Where ``burn_in`` is an argument, it is the
time dropped at each end, five relaxation times by default.

``summary(result)``
    ``psi``±, ``mean_rate``±, ``phi``±, ``k``±, ``n_runs``.
``transients(result, observable=None, *, burn_in=None)``
    ``mean(time)``±, ``fit(time)``, ``plateau``±, ``tau``±, ``tau_transient``±, ``burn_in``, and
    the coordinate ``time_left(time)``.
``plateau(result, *, burn_in=None)``
    ``psi``±, ``mean_rate``±, ``phi``±, ``k``±, ``tau``±, ``burn_in``.
``fixed_lag(result, *, burn_in=None)``
    ``mean_rate``±, ``k``±, ``chosen_lag``, ``mean_rate_by_lag(lag)``±, ``k_by_lag(lag)``±,
    ``tau``±, ``burn_in``, and the coordinate ``lag_time(lag)``.
``distributions(result, observable=None, *, window=1, bins=None, burn_in=None)``
    The probabilities of each bin ``p_ave(value)``±, ``p_end(value)``±, ``p_living(value)``±,
    ``gaussian_ave(value)``, ``gaussian_end(value)``, with the coordinate ``width(value)``;
    ``mean_ave``±, ``mean_end``±, ``std_ave``±, ``std_end``±, ``separation``±, ``overlap``±,
    ``overlap_living``±, ``clone_bound``±, ``bias``±. For real coordinates the first five are
    densities.
``autocorrelation(result, observable=None, *, at="end", burn_in=None)``
    ``correlation(delay)``±, ``variance``±. ``at`` is t′: ``"end"``, ``"plateau"`` or a time.
``susceptibility(result, *, method="auto")``
    ``variance_rate``±, ``chi``±, ``susceptibility``±.
``structure_factor(result, *, burn_in=None)``
    ``structure_factor(mode)``±.
``density_profile(result, *, burn_in=None, centre=None)``
    ``profile(site)``±, with the coordinate ``x(site)`` in [0, 1), and a ring's cluster at x = ½.
``rate_function(result)``
    Along the bias: ``mean_rate``±, ``k``±, ``rate_function``±, ``scaled_rate_function``±,
    ``supported``. It also takes a curve from ``estimate``, ``exact`` or ``mft``.
``extrapolate(result, over=None, *, quantity=None, start=None)``
    Along ``over`` (``"n_clones"`` or ``"t_obs"``): ``mean``±, ``fit``, ``used``; and ``limit``±,
    ``amplitude``±, ``p_value``, ``in_regime``. The attributes ``over`` and ``quantity`` name them.
``diagnose(result)``
    A :class:`Diagnosis`, with ``ok``, the one-line ``summary`` and the dataset ``figures``.
"""

from ssepld.analysis.averages import fixed_lag, plateau, summary
from ssepld.analysis.curves import rate_function, susceptibility
from ssepld.analysis.diagnosis import Diagnosis, diagnose
from ssepld.analysis.dynamics import autocorrelation, transients
from ssepld.analysis.extrapolation import extrapolate
from ssepld.analysis.overlap import distributions
from ssepld.analysis.structure import density_profile, structure_factor

__all__ = [
    "Diagnosis",
    "autocorrelation",
    "density_profile",
    "diagnose",
    "distributions",
    "extrapolate",
    "fixed_lag",
    "plateau",
    "rate_function",
    "structure_factor",
    "summary",
    "susceptibility",
    "transients",
]
