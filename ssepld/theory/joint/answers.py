"""`exact` for a call that asks for counters: solve each point, and lay the answers out."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr

from ssepld import checks
from ssepld.errors import Interrupted, SolverError, SsepldError, SsepldWarning
from ssepld.models.base import Floats, Model, Runaway
from ssepld.models.biases import Biases, BiasPoint, naming
from ssepld.models.counters import WithCounters
from ssepld.models.functions.on_rows import probe_states
from ssepld.models.jumping import Jumping
from ssepld.names import COUNTER_DIMS
from ssepld.progress import Progress
from ssepld.results.joint import label_point
from ssepld.results.schema import provenance, with_model
from ssepld.theory.diagonalisation import Diagonalisation
from ssepld.theory.joint.differences import Moments, by_differences
from ssepld.theory.joint.listed import CounterListing
from ssepld.theory.labels import labelled
from ssepld.theory.methods import choose_method, solver_class
from ssepld.theory.solver import Question, Report, Row, Solver, as_row

#: The error of a ψ that is exact to rounding, as a share of the terms that it is made of.
_ROUNDING = 1e-13
#: Differences lose digits, so the solver is asked for more. Matrix product states would pay dearly.
_TRUNCATION_RTOL = 1e-10
_LOST = (
    "Some of counter_rate and counter_covariance are NaN at {where}. A counter's moments are "
    "infinite there, or psi bends too sharply or is known too roughly to give them. The other "
    "values stand. Move the biases a little, lower rtol, or use ssepld.estimate."
)


class _Points:
    """Solves one point after another, for the counters that are no multiples of others."""

    def __init__(self, first: BiasPoint, question: Question, method: Any) -> None:
        assert isinstance(first.model, WithCounters)
        self._model = model = first.model.origin
        self.method = choose_method(first.model, question, method)
        if self.method == "truncation":
            question = question._replace(rtol=min(question.rtol, _TRUNCATION_RTOL))
        self._question, is_basic = question, model.makeup.any(axis=0)
        self._basis, self._makeup = np.eye(len(model.makeup))[is_basic], model.makeup[:, is_basic]
        self._listing: CounterListing | None = None
        if self.method == "diagonalisation":
            self._listing = CounterListing(model, self._basis)
        #: A solver that gives the warnings of all, and the points at which moments were lost.
        self._voice = self._solver(np.zeros(len(self._basis)))[0]
        self._lost: list[BiasPoint] = []

    def _solver(self, biases: Floats, is_asked: bool = True) -> tuple[Solver, float]:
        """Give a solver for these biases on the basic counters, and the s to ask it for.

        Biases that nobody ``is_asked`` for only serve the derivatives at their neighbour.
        """
        question = self._question._replace(profiles=self._question.profiles and is_asked)
        model, s = self._model.biased(biases @ self._basis)
        if self._listing is None:
            model = model if question.times else model.without_ends(s * is_asked)
            return solver_class(self.method)(model, question), s
        self._listing.weigh(biases / s if s else np.eye(len(biases))[0])
        return Diagonalisation(model, question, self._listing), s

    def _sizes(self) -> Floats:
        if self._listing:
            return self._listing.sizes
        sizes = np.ones(len(self._basis))
        for place, biases in enumerate(self._basis):
            model: Model = self._model.biased(biases)[0]
            assert isinstance(model, Jumping)
            try:
                out = model.exits(probe_states(model))
            except SsepldError:  # the differences will fail too, and say so
                continue
            wait = np.abs(out.state_rate).max() / (out.escape.max() or 1.0)
            sizes[place] = np.abs(out.increment).max(initial=0) + wait or 1.0
        return sizes

    def _row(self, biases: Floats, s: float, report: Report) -> Row:
        try:
            solver = self._solver(biases)[0]
            row = solver.at(s, lambda share: report(share / 2))
        except Runaway as runaway:
            self._voice.remark(s, f"At s={{s}} there is no answer. {runaway}")
            times = self._question.times
            return as_row(np.tile([runaway.psi, *[math.nan] * 4], (len(times), 1) if times else 1))
        self._voice.take_remarks(solver)
        return row

    def at(self, point: BiasPoint, report: Report) -> Row:
        biases = point.by_counter @ self._makeup
        row = self._row(biases, point.s, report)
        own = _as_moments(row)
        if len(biases) == 1 or not np.isfinite(row["psi"]).all():
            moments = _spread(own, len(biases))
        elif self._listing and self._question.times is None:
            moments = self._listing.moments()
        else:
            moments = self._by_differences(biases, point.s, row, report)
        if np.count_nonzero(biases) <= 1:  # the solver's own A is then one of the counters
            moments = _with_known(moments, int(np.abs(biases).argmax()), own)
        if np.isnan(moments.covariance).any() and np.isfinite(row["variance_rate"]).all():
            self._lost.append(point)
        return row | self._for_all_counters(moments)

    def _by_differences(self, biases: Floats, s: float, row: Row, report: Report) -> Moments:
        done, expected = 0, 2 * len(biases) * (len(biases) + 1)

        def with_error(row: Row, s: float) -> Floats:
            terms = np.abs(row["psi"]) + np.abs(s * row["mean_rate"])
            terms += s * s * np.nan_to_num(row["variance_rate"])
            return np.array([row["psi"], row.get("psi_err", 0.0) + _ROUNDING * terms])

        def near(shift: Floats) -> Floats:
            nonlocal done
            done += 1
            solver, s = self._solver(biases + shift, is_asked=False)
            report(share := 0.5 + 0.5 * min(done / expected, 0.99))
            return with_error(solver.at(s, lambda _: report(share)), s)

        return by_differences(near, with_error(row, s), self._sizes())

    def _for_all_counters(self, moments: Moments) -> Row:
        """Give the moments by their names, with any times first."""
        row = Row()
        names = "counter_rate", "counter_covariance", "counter_rate_err", "counter_covariance_err"
        sources = np.abs(self._makeup).argmax(axis=1)
        factors = self._makeup[np.arange(len(sources)), sources]
        for name, values in zip(names, moments, strict=True):
            if values is not None:
                for _ in range(1 + ("covariance" in name)):
                    values = np.moveaxis(values, 0, -1)[..., sources] * factors
                row[name] = np.abs(values) if name.endswith("_err") else values + 0.0
        return row

    def warn(self) -> None:
        self._voice.warn()
        if self._lost:
            others = f", and {len(self._lost) - 1} more points" * (len(self._lost) > 1)
            checks.warn(_LOST.format(where=f"{self._lost[0]}{others}"), SsepldWarning)


def _as_moments(row: Row) -> Moments:
    names = "mean_rate", "variance_rate", "mean_rate_err", "variance_rate_err"
    return Moments(*(np.asarray(row[name]) if name in row else None for name in names))  # type: ignore[arg-type]


def _spread(own: Moments, k: int) -> Moments:
    """Give NaN for k counters, in the shapes that a solver's own moments have."""
    shapes = [(k, *own.mean.shape), (k, k, *own.mean.shape)] * (1 if own.mean_err is None else 2)
    return Moments(*(np.full(shape, np.nan) for shape in shapes))


def _with_known(moments: Moments, place: int, own: Moments) -> Moments:
    """Put in what the solver found itself. A variance that came without an error gives way."""
    has_errors = moments.mean_err is not None
    for part, at in enumerate([(place,), (place, place)]):
        error, errors = own[part + 2], moments[part + 2]
        if has_errors and error is None and np.isfinite(moments[part][at]).all():  # type: ignore[index]
            continue
        if not np.isnan(own[part]).any():  # type: ignore[arg-type]
            moments[part][at] = own[part]  # type: ignore[index]
            if errors is not None:
                errors[at] = np.nan if error is None else error
    return moments


def _dataset(biases: Biases, question: Question, method: str, rows: list[Row]) -> xr.Dataset:
    """Label the rows of the first points. The grid ends with the row of the last, NaN after it."""
    axes, first = dict(biases.axes), biases.points[0]
    for name in list(axes)[:1]:
        axes[name] = axes[name][: math.ceil(len(rows) * len(axes[name]) / len(biases.points))]
    shape = [len(values) for values in axes.values()]
    times = {} if question.times is None else {"t_obs": question.times}
    variables = {}
    for name in rows[0]:
        values = np.array([row[name] for row in rows])
        if missing := math.prod(shape) - len(rows):
            values = np.concatenate([values, np.full((missing, *values.shape[1:]), np.nan)])
        further = COUNTER_DIMS if name.startswith("counter") else ("site",)
        dims = (*axes, *times, *further)[: len(shape) + values.ndim - 1]
        variables[name] = dims, values.reshape((*shape, *values.shape[1:]))
    strengths = np.reshape([point.s for point in biases.points[: math.prod(shape)]], shape)
    data = xr.Dataset(variables, times, provenance("exact", first.model, method=method))
    data = data.assign_coords(s=(list(axes), strengths))
    data = data.assign_coords({"site": np.arange(data.sizes["site"])} if question.profiles else {})
    whole = first._replace(coords={**first.coords, **axes})  # type: ignore[dict-item]
    return labelled(label_point(labelled(with_model(data, first.model)), whole))


def exact_with_counters(
    biases: Biases, t_obs: Any, question: Question, method: Any, bar: Progress
) -> xr.Dataset:
    """Do the work of `exact`, whose other arguments have been checked."""
    solver, rows = _Points(biases.points[0], question, method), list[Row]()

    def report(share: float) -> None:
        bar((len(rows) + share) / len(biases.points))

    def assemble() -> xr.Dataset:
        dataset = _dataset(biases, question, solver.method, rows)
        return dataset if t_obs is None or checks.is_sequence(t_obs) else dataset.squeeze("t_obs")

    try:
        with bar:
            for point in biases.points:
                report(0.0)
                with naming(point):
                    rows.append(solver.at(point, report))
    except KeyboardInterrupt:
        if rows:
            raise Interrupted(assemble()) from None
        raise
    except SolverError as error:
        if rows:
            error.keep(assemble())
        raise
    finally:
        solver.warn()
    return assemble()
