"""Say whether a run can be trusted, and if not, what to change.

The scatter between runs shows neither of cloning's two biases, from a finite time and from a
finite population. The checks here look for either at the level of a few per cent.
"""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from ssepld.analysis import health
from ssepld.analysis.frame import finish, making_room, parameters, require_runs
from ssepld.analysis.point import Point
from ssepld.results.description import usual_name
from ssepld.results.points import map_points, parameter_dims
from ssepld.results.text import printable

_TOLERANCE = 0.03
_FEWEST_RELAXATIONS = 10
_MARGIN_OVER_BOUND = 20
_FEWEST_ANCESTORS = 10
_SMALLEST_ESS_FRACTION = 0.2
#: Weights with a heavier tail than this have no fourth moment, so even their variance is in doubt.
_HEAVIEST_TAIL = 0.25
#: A guide that forbids nothing hides nothing, so it fails only if that variance is infinite.
_HEAVIEST_TAIL_IF_FREE = 0.5
#: A guide whose weights gain less variance than this in a relaxation time is all but ideal.
_IDEAL_VARIANCE = 0.015
_MOST_POINTS_SHOWN = 6
_FIND_THE_PHASE = "Use ssepld.estimate, which searches for the phase and steers the rates."


class _Check(NamedTuple):
    topic: str
    passed: bool
    finding: str
    #: For a failure: what is wrong in a few plain words, and what to change.
    trouble: str
    remedy: str


class _Report(NamedTuple):
    title: str
    checks: list[_Check]

    @property
    def failures(self) -> list[_Check]:
        return [check for check in self.checks if not check.passed]

    @property
    def advice(self) -> str:
        return " ".join(dict.fromkeys(check.remedy for check in self.failures))


class Diagnosis:
    """The report of :func:`diagnose`. Print it, or leave it as the last line of a notebook cell.

    Attributes
    ----------
    ok : bool
        Whether every check passed, at every point. It is also the truth value of the report.
    summary : str
        The verdict and the remedy, in one line of plain words.
    figures : xarray.Dataset
        What was measured, and ``ok``, for each point.
    """

    def __init__(self, figures: xr.Dataset, reports: list[_Report]) -> None:
        failed = [report for report in reports if report.failures]
        self.figures, self.ok = figures, not failed
        self._shown = (failed or reports)[:_MOST_POINTS_SHOWN]
        self._hidden = len(reports) - len(self._shown)
        if not failed:
            self.summary = (
                f"Looks converged: no sign of a bias above {_TOLERANCE:.0%}. "
                "The error bars leave out a smaller one."
            )
            return
        troubles = " and ".join(dict.fromkeys(check.trouble for check in failed[0].failures))
        where = ""
        if len(reports) > 1:
            where = f" at {len(failed)} of {len(reports)} points, first at {failed[0].title}"
        self.summary = f"Not reliable{where}: {troubles}. {failed[0].advice}"

    def __bool__(self) -> bool:
        return self.ok

    def _footer(self) -> list[str]:
        return [f"{self._hidden} more points are in .figures."] if self._hidden else []

    def __repr__(self) -> str:
        lines = [textwrap.fill(self.summary, 88)]
        for report in self._shown:
            lines += ["", report.title]
            for mark, topic, text in _rows(report):
                head = f"  {mark:<6}{topic:<12}"
                indent = " " * len(head)
                lines.append(textwrap.fill(text, 88, initial_indent=head, subsequent_indent=indent))
        return printable("\n".join(lines + self._footer()))

    def _repr_html_(self) -> str:
        cell = '<td style="text-align:left;vertical-align:top;padding:2px 8px;{}">{}</td>'
        styles = {"ok": "color:#1a8a4a", "FAIL": "color:#d1382f;font-weight:bold", "": ""}
        parts = [f"<p><strong>{html.escape(self.summary)}</strong></p>"]
        for report in self._shown:
            rows = [
                cell.format(styles[mark], mark)
                + "".join(cell.format("", html.escape(t)) for t in texts)
                for mark, *texts in _rows(report)
            ]
            parts.append(
                '<table style="margin-left:0;table-layout:auto"><caption style="caption-side:top;'
                f'text-align:left">{html.escape(report.title)}</caption>'
                + "".join(f"<tr>{row}</tr>" for row in rows)
                + "</table>"
            )
        return "<div>" + "".join(parts + [f"<p>{line}</p>" for line in self._footer()]) + "</div>"


def _rows(report: _Report) -> list[tuple[str, str, str]]:
    rows = [("ok" if each.passed else "FAIL", each.topic, each.finding) for each in report.checks]
    return rows + ([("", "Change", report.advice)] if report.failures else [])


def diagnose(result: xr.Dataset) -> Diagnosis:
    """Check a run for the biases that its error bars do not show, and say what to change.

    It asks four things, and consults no exact answer. Is ``t_obs`` at least 10τ, with transients
    that shift ψ and the mean rate by under 3%? Do the living clones overlap p_ave? Do ten
    ancestors survive from 2τ before the end? Is the population large enough to bias the mean rate
    by under 3%?

    It also fails a ψ that lies far below the bound from a slow state, a population that is
    frozen although the model can move, a guide whose weights have a heavy tail, and one that chose
    between two phases. Passing is necessary, not sufficient, and allows a bias of 3%: for a tighter
    bound use ``estimate``.

    Parameters
    ----------
    result
        A result of ``run`` or ``sweep``. Without ancestral lines, as in a ``sweep`` with no
        ``n_lines``, it cannot be checked and does not pass.

    Returns
    -------
    Diagnosis
        A report to print or display, with ``ok``, ``summary`` and ``figures``.

    Examples
    --------
    >>> from ssepld import SSEP, run
    >>> diagnose(run(SSEP(L=12), lam=28, n_clones=1000, t_obs=500, seed=1)).ok
    True
    >>> diagnose(run(SSEP(L=30), lam=28, n_clones=50, t_obs=2000, seed=1)).ok
    False
    """
    result = making_room(require_runs(result), {"tau", "burn_in", *health.NAMES})
    dims, reports = parameter_dims(result), []

    def visit(data: xr.Dataset) -> xr.Dataset:
        point = Point(data)
        figures = health.measure(point)
        title = f"{point.where()}, n_clones={point.n_clones}, t_obs={point.t_obs:g}"
        title += "".join(f", {d}={data[d].item()}" for d in dims if f"{d}=" not in title)
        reports.append(_Report(title + ", guided" * point.guided, _judge(point, figures)))
        return xr.Dataset(figures | {"ok": not reports[-1].failures}, parameters(data))

    figures = map_points(visit, result) if dims else visit(result)
    return Diagnosis(finish("diagnose", figures, result, health.NAMES), reports)


def _round_up(value: float) -> str:
    """Round up to 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(value))
    rounded = next(m * power for m in (1, 2, 5, 10) if m * power >= value * (1 - 1e-9))
    return f"{rounded:,.0f}" if 1 <= rounded < 1e9 else f"{rounded:g}"


def _size(shift: float) -> str:
    """Put a rough relative bias into words that claim no more than is known."""
    if shift < 0.01:
        return "under 1%"
    return f"roughly {shift:.0%}" if shift < 0.2 else "tens of per cent"


def _judge(point: Point, figures: Mapping[str, float]) -> list[_Check]:
    if not figures["n_runs"]:
        return [_Check("Runs", False, "None finished.", "no run finished", "Run it again.")]
    if not point.has_lines:
        finding, trouble = "No ancestral lines were recorded.", "there are no lines to check"
        return [_Check("Records", False, finding, trouble, "Run with n_lines=64.")]
    rate = usual_name(point.data, point.biased_rate)
    checks = [_judge_time(point, figures, rate), *_judge_population(point, figures, rate)]
    return _judge_phase(point, figures) + checks + _judge_guide(point, figures)


def _judge_guide(point: Point, figures: Mapping[str, float]) -> list[_Check]:
    """Give a failed check if a guide that is far from ideal leaves the weights a heavy tail."""
    shape, variance = figures["tail_shape"], figures["weight_variance"]
    free = point.data.attrs.get("guide_forbids_nothing")
    heaviest = _HEAVIEST_TAIL_IF_FREE if free else _HEAVIEST_TAIL
    if not (point.guided and shape > heaviest and variance > _IDEAL_VARIANCE):
        return []
    finding = (
        f"Rare clones earn huge weights: their tail has the Pareto shape {shape:.2f}. The guide "
        "may keep the clones from states that matter, and more clones would mend that very slowly."
    )
    remedy = "Use ssepld.estimate, which holds two guides against each other, or another guide."
    return [_Check("Guide", False, finding, "the guide is far from ideal", remedy)]


def _judge_phase(point: Point, figures: Mapping[str, float]) -> list[_Check]:
    """Give a failed check for a phase that the run has missed. Seeing none proves nothing."""
    if "missed_phase" in point.data and (point.data["missed_phase"] == 1).any():
        finding = "The guide's fit saw another phase with about the same psi, which a run missed."
        remedy = "Run without a guide, or change s or the model so that one phase wins."
        return [_Check("Phase", False, finding, "the guide has chosen one of two phases", remedy)]
    if not figures["psi_shortfall"] > _TOLERANCE:
        return []
    finding = (
        f"psi is {point.read('psi').mean():.4g}, but trajectories that stay near one slow state "
        f"alone give {point.read('psi_floor').max():.4g} at this t_obs."
    )
    return [_Check("Phase", False, finding, "a quieter phase grows faster", _FIND_THE_PHASE)]


def _is_still(point: Point) -> bool:
    """Say whether nothing can move, as on an empty ring. Then the bound is ψ itself."""
    if "psi_floor" not in point.data:
        return not point.read("psi").any()
    gap = np.abs(point.read("psi") - point.read("psi_floor")).max()
    return bool(gap <= 1e-9 * np.abs(point.read("psi")).max())


def _judge_time(point: Point, figures: Mapping[str, float], rate: str) -> _Check:
    tau, count, shift = (figures[name] for name in ("tau", "relaxations", "transient_shift"))
    # Without a bias the only transient is that of the start, which the lines show directly.
    measurable = count >= _FEWEST_RELAXATIONS and len(point.times) * point.dt >= 4 * tau
    measurable &= len(point.times) >= _FEWEST_RELAXATIONS
    if not tau:
        finding = "Nothing varies along the lines, so there is no relaxation time to measure."
        if point.s and not _is_still(point):
            finding += " The clones are stuck, although the model can move."
            return _Check("Time", False, finding, "the population is frozen", _FIND_THE_PHASE)
    elif measurable:
        finding = f"t_obs is {count:,.0f} times the relaxation time τ ≈ {float(f'{tau:.2g}'):g}."
    else:
        finding = f"The lines are too short to measure τ, which may exceed {float(f'{tau:.2g}'):g}."
    if measurable or not point.s:
        finding += f" Transients shift {rate} by {_size(shift)}."
    if measurable and figures["psi_shift"] > max(shift, _TOLERANCE):
        shift = figures["psi_shift"]
        finding += f" They shift psi by {_size(shift)}."
    longer = max(point.t_obs * max(2, 2 * shift / _TOLERANCE), 30 * tau, 30 * point.dt)
    remedy = f"Raise t_obs to {_round_up(longer)}."
    if not measurable and point.t_obs > 2 * len(point.times) * point.dt:
        remedy = "Keep longer lines: run with n_lines=32, or with fewer clones."
    passed = (measurable or not point.s) and shift <= _TOLERANCE
    return _Check("Time", passed, finding, "the run is too short", remedy)


def _judge_population(point: Point, figures: Mapping[str, float], rate: str) -> list[_Check]:
    n, bound, shift = point.n_clones, figures["clone_bound"], figures["population_shift"]
    ancestors, unbiased = figures["ancestors"], not (point.s or point.guided)
    needed = {
        "Overlap": _MARGIN_OVER_BOUND * (bound - 1),
        "Ancestors": n * _FEWEST_ANCESTORS / ancestors,
        "Population": n * shift / _TOLERANCE,
    }
    effective = max(1.0, figures["effective_clones"])
    living = "the guided clones" if point.guided else "p_end"
    findings = {
        "Overlap": f"p_ave and {living} share {figures['overlap']:.0%} of their probability, and "
        f"lie {figures['separation']:.1f} σ apart.",
        "Ancestors": f"The {n:,} final clones descend from {ancestors:,.0f} of those alive "
        f"{health.TAUS_BACK}τ earlier.",
        "Population": f"Over one τ the effective number of clones is {effective:,.0f}, which "
        f"shifts {rate} by {_size(shift)}.",
    }
    passed = {topic: unbiased or n >= need for topic, need in needed.items()}
    if passed["Overlap"] and not all(passed.values()):
        passed["Overlap"] = False
        findings["Overlap"] = (
            "It cannot be judged. Too few clones never reach the true p_ave, so their ancestors "
            "lie nearer to them than they should."
        )
    more = f"n_clones to {_round_up(min(2 * max(n, *needed.values()), 1e30))} or more"
    if point.guided:
        remedy = f"Raise {more}."
    else:
        remedy = f"Use guide='auto' or dynamics='steered', or raise {more}."
    if figures["ess_fraction"] < _SMALLEST_ESS_FRACTION:
        remedy += f" Shorten dt to {point.dt / 5:.2g}."
    return [
        _Check(topic, passed[topic], findings[topic], "there are too few clones", remedy)
        for topic in needed
    ]
