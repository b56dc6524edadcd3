"""The automatic guide of a diffusion, as the fit sees it.

Each start has a layout of its own. When its pilots leave that, or come to fill only a corner of it,
a new one is laid on their states, and the guide is carried over by least squares.
"""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ssepld.compiled.blas import one_thread
from ssepld.models.base import Floats, Ints, Model, Rows, Runaway, round_interval
from ssepld.models.diffusion.features.layout import Extent, Layout, can_resolve, extent_of, splines
from ssepld.models.diffusion.features.linearising import linearised
from ssepld.models.diffusion.features.pace import accurate_step
from ssepld.models.diffusion.features.prospects import FAVOURED, Phase, Prospects
from ssepld.models.diffusion.features.scouts import middle, widths
from ssepld.models.diffusion.kernels.dynamics import DiffusionDynamics, Division, step_seconds
from ssepld.models.diffusion.kernels.equation import Equation
from ssepld.models.diffusion.kernels.local import Steer
from ssepld.models.diffusion.kernels.shape import (
    FIRST_SPLINE,
    LINEAR,
    QUADRATIC,
    Shape,
    empty_relief,
    find_relief,
    tabulate_splines,
)
from ssepld.models.steerable import (
    Features,
    FeatureSettings,
    FitOther,
    Start,
    Steerable,
    Survey,
)

#: Steps in the fastest relaxation time, roughly, and so in the pilots' first interval.
_STEPS_TO_RELAX = 8
#: Steps by which the features are taken upstream, when they test E.
_UPSTREAM = 8
#: The linear system's guide is the first one if it leaves this share of the variance of E.
_WORTHWHILE = 0.8
#: Features are laid anew if the pilots' widths, or the step that suits them, change by this factor.
_CHANGED = 2.6
#: That happens so many times at most. Pilots that have by then left their first range by this many
#: times its length are running away.
_MOST_LAYOUTS, _RUNNING = 8, 100.0
#: A perturbed coordinate moves by about this many widths.
_PERTURBATION = 2.0
#: A perturbed state is left out if its drift is this many times the pilots' largest.
_WILD = 30.0
#: Clones whose ln h is found at once.
_BLOCK = 256


class Guided(Steerable):
    """What the features need of their model."""

    division: Division | None
    longest_step: float

    @property
    @abstractmethod
    def equation(self) -> Equation: ...

    @abstractmethod
    def prospects(self, s: float) -> Prospects: ...


def _log_h(shape: Shape, theta: Floats, rows: Rows) -> Floats:
    states, log_h = rows.view(np.float64)[:, : len(shape.centre)], np.empty(len(rows))
    for first in range(0, len(rows), _BLOCK):
        x = np.array(states[first : first + _BLOCK].T, order="C")
        find_relief(shape, theta, x, relief := empty_relief(shape, x.shape[1]))
        log_h[first : first + _BLOCK] = relief.log_h
    return log_h


def _as_rows(states: Floats) -> Rows:
    return np.array(states, order="C").view(np.uint64)


class Splines(Features):
    def __init__(self, model: Guided, variant: int, layout: Layout, periods: Floats) -> None:
        self.model, self.variant, self.layout, self._periods = model, variant, layout, periods
        self._shape, self.size = layout.shape(periods)
        #: The pilots for whom it was laid out, those of each earlier layout, and the other wells.
        self._extents: tuple[Extent, ...] = ()
        self._others: Sequence[Floats] = ()
        self._box: Extent | None = None
        self._active: Any = []
        self._trace: float | None = None

    @property
    def busy_seconds(self) -> float:  # type: ignore[override]
        return _STEPS_TO_RELAX * step_seconds(self.model.equation, self._steer(np.zeros(0), 0.0))

    def _with(self, layout: Layout) -> Splines:
        return Splines(self.model, self.variant, layout, self._periods)

    def _steer(self, theta: Floats, s: float) -> Steer:
        if self._trace is None:
            equation, (i, j) = self.model.equation, self._shape.entries.T
            spreads = equation.code.covariance[i, j] if equation.has_constant_noise else 0.0
            self._trace = math.fsum(spreads * self._shape.curvature)
        return Steer(self._shape, theta, s, self.layout.divergence, self._trace)

    def log_h(self, theta: Floats) -> Callable[[Rows], Floats]:
        return partial(_log_h, self._shape, theta)

    def steered(self, theta: Floats, s: float, jump_rate: float) -> DiffusionDynamics:
        model, steer = self.model, self._steer(theta, s)
        return DiffusionDynamics(model.equation, steer, True, self.layout.step, model.division)

    def _tables(self, theta: Floats, s: float, states: Floats) -> tuple[Floats, Floats, Any]:
        """Give the features and their drifts, by state, and all else that is seen there."""
        shape = self._shape
        sight = self.model.equation.inspect(self._steer(theta, s), states, self.layout.step)
        x, velocity, spreads = sight.x, sight.local.velocity, sight.local.spreads
        values, drift = np.zeros((2, len(states), self.size))
        tabulate_splines(shape, x, velocity, spreads, values, drift)
        alone = shape._replace(lines=shape.lines[:0], planes=shape.planes[:0])
        for part in (LINEAR, QUADRATIC):
            find_relief(
                alone, np.eye(FIRST_SPLINE)[part], x, relief := empty_relief(alone, len(states))
            )
            values[:, part], drift[:, part] = relief.log_h, (relief.gradient * velocity).sum(axis=0)
        drift[:, QUADRATIC] += spreads[-1]
        return values, drift, sight

    def survey(self, theta: Floats, s: float, rows: Rows, weights: Floats) -> Survey:
        from scipy.sparse import csr_array

        equation, step = self.model.equation, self.layout.step
        states = rows.view(np.float64)[:, : equation.size]
        values, drift, (_, relief, local) = self._tables(theta, s, states)
        values[:, :FIRST_SPLINE] -= np.average(values[:, :FIRST_SPLINE], 0, weights)
        # Where motion is mostly drift, the features alone are unstable tests of E. Taken a little
        # upstream, they add a least-squares part to the fit, and leave its ideal as it is.
        upstream = _UPSTREAM * step if len(self.layout.planes) or len(self.layout.lines) > 1 else 0
        sparse = csr_array(values - upstream * drift)
        slope = relief.gradient + s * local.current
        return Survey(
            sparse,
            drift,
            mobility=sparse.power(2).T @ weights / (_STEPS_TO_RELAX * step),
            growth=local.growth,
            escape=np.full(len(rows), 1 / step),
            noise=equation.variance_rate(local.noise, slope),
            probe=local.integrand[0] + (local.current * local.velocity).sum(axis=0),
        )

    def _unevenness(self, theta: Floats, s: float, states: Floats) -> float:
        steer = self._steer(theta, s)
        return float(
            self.model.equation.inspect(steer, states, self.layout.step).local.growth.var()
        )

    def _step_for(self, theta: Floats, s: float, states: Floats) -> float:
        model = self.model
        step = accurate_step(model.equation, self._steer(theta, s), states, self.layout.step)
        step = step if math.isfinite(step) else model.prospects(s).rough_step
        return min(round_interval(step), model.longest_step)

    def _nearest_linear(self, prospects: Prospects, states: Floats) -> Layout:
        """Give the guide of the nearest linear system, at as much of the bias as that can bear."""
        equation = prospects.equation
        flat = Layout.flat(equation.size, self.layout.step, self.layout.divergence)
        if prospects.exact_system and prospects.gaussian:
            return flat.with_quadratic(prospects.exact_system, prospects.gaussian, exact=True)
        centre, spread = middle(equation, states), widths(equation, states)
        if system := linearised(equation, centre, spread, prospects.free):
            for share in (1.0, 0.5, 0.25):
                if gaussian := system.biased(share * prospects.s):
                    return flat.with_quadratic(system, gaussian, exact=False)
        return flat

    def _laid_on(
        self, theta: Floats, s: float, states: Floats, others: Sequence[Floats]
    ) -> tuple[Splines, Floats]:
        """Give features for these pilots, and for the ``others`` if possible, and this guide."""
        prospects = self.model.prospects(s)
        own, whole = extent_of(prospects, [states]), extent_of(prospects, [states, *others])
        covered = whole if can_resolve(prospects, whole) else own
        layout = Layout.flat(len(self._periods), self.layout.step, self.layout.divergence)
        if len(prospects.active) > 2 or len(prospects.active) < len(self._periods):
            layout = self._nearest_linear(prospects, states)
        lines, planes = splines(prospects, covered, self.variant)
        step = self._step_for(theta, s, states)
        new = self._with(layout._replace(lines=lines, planes=planes, step=step))
        new._extents, new._others = (*self._extents, own), others
        new._box, new._active = covered.widened(prospects), prospects.active
        pilots = _as_rows(states[:: 1 + len(states) // 1024])
        sample = np.concatenate(
            [pilots, new.perturb(pilots.repeat(2, 0), np.full(2 * len(pilots), 2), 0)]
        )
        return new, new._imitating(self.log_h(theta)(sample), s, sample.view(np.float64))

    def _imitating(self, log_h: Floats, s: float, states: Floats) -> Floats:
        values = self._tables(np.zeros(self.size), s, states)[0]
        values -= values.mean(axis=0)
        matrix = values.T @ values
        # Coefficients that the states barely touch stay small, and the quadratic form comes first.
        ridge = np.full(self.size, 1e-7 * np.diag(matrix)[FIRST_SPLINE:].max(initial=0))
        ridge[:FIRST_SPLINE] = 1e-12 * np.diag(matrix)[:FIRST_SPLINE]
        return np.linalg.solve(matrix + np.diag(ridge + 1e-200), values.T @ (log_h - log_h.mean()))

    def _start(self, prospects: Prospects, phase: Phase) -> Start:
        s, states = prospects.s, phase.states
        first, theta = self._with(self._nearest_linear(prospects, states)), np.ones(FIRST_SPLINE)
        if prospects.gaussian:
            features = self._with(first.layout._replace(step=first._step_for(theta, s, states)))
        else:
            others = [each.states for each in prospects.phases if each.is_well and phase.is_well]
            # A quadratic guide would be far from the truth in the other wells.
            lonely = len(others) < 2 or len(prospects.active) > 2
            uneven = [first._unevenness(each, s, states) for each in (theta, 0 * theta)]
            theta *= lonely and uneven[0] < _WORTHWHILE * uneven[1]
            features, theta = first._laid_on(theta, s, states, others)
        relaxation_time = _STEPS_TO_RELAX * features.layout.step
        return Start(phase.origin, theta, _as_rows(states), relaxation_time, features=features)

    def _blank(self, prospects: Prospects) -> Splines:
        step = min(prospects.rough_step, self.model.longest_step)
        return self._with(Layout.flat(len(self._periods), step, prospects.divergence_of_current))

    @one_thread()
    def starts(self, s: float, key: int, fit_other: FitOther) -> list[Start]:
        prospects = self.model.prospects(s)
        if prospects.divergence:
            raise prospects.divergence.runaway
        return [self._blank(prospects)._start(prospects, phase) for phase in prospects.phases]

    @one_thread()
    def starts_near(self, origin: str, s: float, states: Rows) -> list[Start]:
        prospects = self.model.prospects(s)
        if prospects.gaussian:
            return []
        phase = Phase(origin, states.view(np.float64), origin != FAVOURED)
        return [self._blank(prospects)._start(prospects, phase)]

    def extreme_states(self, s: float, key: int) -> list[tuple[str, Rows]]:
        phases = self.model.prospects(s).phases
        return [(each.origin, _as_rows(each.states)) for each in phases if len(phases) > 1]

    @one_thread()
    def relaid(self, theta: Floats, s: float, states: Rows) -> tuple[Features, Floats] | None:
        if self._box is None:
            return None
        prospects, pilots, active = self.model.prospects(s), states.view(np.float64), self._active
        now, first, last = extent_of(prospects, [pilots]), self._extents[0], self._extents[-1]
        if len(self._extents) > _MOST_LAYOUTS:
            moved = np.maximum(abs(now.low - first.low), abs(now.high - first.high))
            if (moved > _RUNNING * (first.high - first.low))[active].any():
                raise Runaway(
                    "The clones run away: the better they are steered, the further out they go. "
                    "So ψ may well be infinite",
                    "Weaken the bias",
                )
            return None
        needed = now.widened(prospects, 0.5)
        outside = (needed.low < self._box.low) | (needed.high > self._box.high)
        # Among many coordinates, one that strays is not worth a new beginning.
        strayed = (outside | (_CHANGED * now.width < last.width))[active].sum() > len(active) // 8
        if (
            strayed
            or not 1 / _CHANGED < self._step_for(theta, s, pilots) / self.layout.step < _CHANGED**2
        ):
            return self._laid_on(theta, s, pilots, self._others)
        return None

    @np.errstate(all="ignore")
    def perturb(self, rows: Rows, steps: Ints, key: int) -> Rows:
        """Move a few coordinates. With only one or two, spread half of the states everywhere."""
        if self._box is None or not len(self._active):
            return rows
        equation, random, active = self.model.equation, np.random.default_rng(key), self._active
        states = rows.view(np.float64)
        moved, (low, high, width) = states.copy(), (each[active] for each in self._box)
        chosen = random.random((len(rows), len(active))) * len(active) < steps[:, None]
        places = states[:, active] + _PERTURBATION * chosen * width * random.normal(
            size=chosen.shape
        )
        anywhere = random.uniform(low, high, chosen.shape)
        beyond = ((places < low) | (places > high)) & chosen
        if len(active) <= 2:
            beyond[::2] = True
        moved[:, active] = np.where(beyond, anywhere, places)
        sound = np.ones(len(rows), bool)
        for role in equation.fields:
            usual, found = (np.abs(equation.values(role, each)) for each in (states, moved))
            limit = _WILD * usual.max(axis=0) if role == "drift" else np.inf
            sound &= (np.isfinite(found) & (found <= np.where(limit, limit, np.inf))).all(axis=1)
        return _as_rows(np.where(sound[:, None], moved, states))

    def settings(self, s: float) -> FeatureSettings:
        prospects = self.model.prospects(s)
        return FeatureSettings(
            perturbed_share=1.0,
            longest_pilot_interval=16.0,
            # No move is ever forbidden, so the guides need differ only a little.
            first_softening=0.02,
            second_softening=0.1,
            # Where the guide can be all but ideal, more clones would show little more.
            population_thrift=4.0 if prospects.gaussian or len(prospects.active) <= 2 else 1.0,
        )

    def on(self, model: Model) -> Splines:
        assert isinstance(model, Guided)
        other = copy.copy(self)
        other.model = model
        return self if model is self.model else other

    def packed(self) -> dict[str, Any]:
        known = self.layout._asdict() | {"divergence": [self.layout.divergence]}
        known["divergence"] = [each for each in known["divergence"] if not math.isnan(each)]
        return {f"layout_{name}": np.ravel(value).tolist() for name, value in known.items()}

    def unpacked(self, kept: Mapping[str, Any]) -> Splines | None:
        try:
            parts = (np.array(kept[f"layout_{name}"], float) for name in Layout._fields)
            lines, planes, centre, slope, curvature, (step,), divergence = parts
            tables = (
                lines.reshape(-1, 5),
                planes.reshape(-1, 8),
                centre,
                slope,
                curvature.reshape(-1, 3),
            )
            layout = Layout(*tables, float(step), float(next(iter(divergence), math.nan)))
            features = self._with(layout)
        except (KeyError, ValueError, IndexError):
            return None
        shape, size = features._shape, len(self._periods)  # kernels check no bounds
        places = np.append(shape.entries, shape.axes[:, 0])
        sound = (
            centre.shape == slope.shape == (size,) and step > 0 and (shape.axes[:, 1] >= 4).all()
        )
        return features if sound and ((places >= 0) & (places < size)).all() else None
