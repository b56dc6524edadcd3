"""``scan``: check the arguments, and add points to each size until its curve is known."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import xarray as xr
from numpy.typing import ArrayLike

from ssepld import checks
from ssepld.cloning.checkpoint import stored_seed
from ssepld.compiled.interrupts import interruptible
from ssepld.entry.estimate import read_goal
from ssepld.entry.execute import Executor
from ssepld.entry.run import sized_models
from ssepld.errors import InputError, Interrupted, SsepldError, SsepldWarning
from ssepld.models.base import Model
from ssepld.progress import Progress
from ssepld.results.files import writable_path
from ssepld.scanning.checkpoint import ScanCheckpoint
from ssepld.scanning.curve import SAMPLED
from ssepld.scanning.dataset import as_dataset
from ssepld.scanning.plan import FIRST_POINTS
from ssepld.scanning.sources import CHOICES, Settings, Source
from ssepld.scanning.span import Span

if TYPE_CHECKING:
    from ssepld.parallel import Cluster

#: For the progress bar: a curve is expected to need this many points.
_USUAL_POINTS = 25
#: The table of readings grows as the square of the number of points.
_MOST_POINTS = 1000


def _range(given: Any, size: int | None) -> Any:
    if callable(given) and size is None:
        raise InputError("The range is a function, but L is missing. Give the sizes, or a range.")
    return given(size) if callable(given) else given


def _fill(
    span: Span,
    source: Source,
    max_points: int,
    report: Callable[[float], None],
    save: Callable[[], None],
) -> None:
    """Add points until none is wanted."""
    while len(span.points) < max_points and (wanted := span.wanted()):
        done = len(span.points)
        expected = min(max(_USUAL_POINTS, done + 2 * len(wanted) + 1), max_points)

        def shown(share: float, done: int = done, expected: int = expected) -> None:
            report((done + share) / expected)

        span.points.append(source.at(wanted[0], span.curve, shown))
        save()
        shown(1.0)
    if source.error and all(math.isnan(point.psi) for point in span.points):
        span.points.clear()
        raise source.error


@checks.known_keywords
def scan(
    model: Model | Callable[[int], Model],
    lam: Any = None,
    *,
    s: Any = None,
    L: ArrayLike | None = None,
    method: str = "auto",
    rtol: float = 0.01,
    max_time: float = 300,
    max_points: int = 100,
    seed: int | str | None = None,
    threads: int | None = None,
    cluster: Cluster | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Callable[[float], None] = True,
) -> xr.Dataset:
    """Give the long-time curve over a range of biases, and the peak of its variance.

    It chooses the points itself, densely where the mean rate drops. So it finds a narrow peak in a
    wide range. Each point starts from the state or the guide of its nearest neighbour.

    Parameters
    ----------
    model
        A model, or a function from ``L`` to a model, as for :func:`sweep`.
    lam, s
        The range ``(low, high)``, as one of the two. With ``L``, it may be a function of the size.
    L
        Sizes, which become a dimension.
    method
        ``"auto"`` uses :func:`exact` at each point at which that can answer, and otherwise
        :func:`estimate`. ``"exact"``, one of its methods or ``"estimate"`` allows only that.
    rtol
        The relative error aimed at for the peak's place and height, as far as the points' own
        errors allow. It is also the tolerance of ``estimate``. ``exact`` is given its cube, kept
        between 10⁻⁷ and 10⁻⁴. With ``"mps"`` or ``estimate``, a peak narrower than this share of
        its bias is reported as a kink.
    max_time
        Seconds allowed for each method at each point.
    max_points
        The most points for each size.
    checkpoint
        A file to keep the finished points in. A later call goes on from there, and with a longer
        ``max_time`` it takes up again where points failed.
    seed, threads, cluster
        For ``estimate``, as for :func:`run`.
    progress
        As for :func:`run`.

    Returns
    -------
    xarray.Dataset
        Along the bias: ``psi``, ``mean_rate``, ``variance_rate`` and ``rate_function``, each with
        its ``_err``, and ``method`` and ``converged``. For the curve: ``s_peak`` and
        ``variance_peak``, each with its ``_err``, and ``peak``. That is ``"found"``, or else
        ``"edge"``, ``"kink"``, ``"several"``, ``"infinite"``, ``"none"`` or ``"unresolved"``, with
        a warning, and NaN for what is not known. The SSEP also gets the scaled versions, such as
        ``lam_peak``. Several sizes share the union of their biases, padded with NaN.

    Raises
    ------
    Interrupted
        On Ctrl-C, with the finished points in its ``partial``.

    Examples
    --------
    >>> import ssepld
    >>> curves = ssepld.scan(lambda L: ssepld.East(L, 0.5, "open"), s=(0, 1), L=[6, 8])
    >>> print(curves.peak.values, curves.s_peak.values.round(3))
    ['found' 'found'] [0.077 0.049]
    """
    models = sized_models(model, L)
    sizes = None if L is None else checks.each("L", L, checks.integer)
    method, rtol = checks.choice("method", method, CHOICES), read_goal(models[0], rtol).rtol
    max_time = checks.positive("max_time", max_time)
    max_points = checks.integer("max_points", max_points, FIRST_POINTS, _MOST_POINTS)
    each_size: list[int | None] = [*sizes] if sizes else [None]
    spans = [
        Span(each, _range(lam, size), _range(s, size), rtol)
        for each, size in zip(models, each_size, strict=True)
    ]
    executor, bar = Executor(threads, cluster), Progress(progress, "Scanning")
    path = None if checkpoint is None else writable_path("checkpoint", checkpoint)
    root = executor.choose_seed(stored_seed(path) if path and seed is None else seed)
    settings, reached = Settings(method, rtol, max_time, root), 0.0

    def assemble() -> xr.Dataset:
        attrs: dict[str, Any] = {"rtol": rtol, "max_time": max_time}
        if any(point.method == SAMPLED for span in spans for point in span.points):
            attrs["seed"] = str(root)
        dataset = as_dataset(spans, sizes, attrs)
        return dataset if sizes is None or checks.is_sequence(L) else dataset.squeeze("L")

    def report(number: int, share: float) -> None:
        nonlocal reached
        bar(reached := max(reached, (number + share) / len(spans)))

    with executor.working(path), bar:
        save = ScanCheckpoint(path, spans, settings).save if path else lambda: None
        try:
            for number, span in enumerate(spans):
                source = Source(span.model, settings, executor)
                with interruptible():
                    _fill(span, source, max_points, partial(report, number), save)
                source.warn(span.points)
        except KeyboardInterrupt:
            if not any(span.points for span in spans):
                raise
            raise Interrupted(assemble()) from None
        except SsepldError as error:
            if any(span.points for span in spans):
                error.keep(assemble())
            raise
    places = [f"At L={size}: " for size in sizes] if sizes else [""]
    remarks = zip(places, (span.finding().remark for span in spans), strict=True)
    if text := "\n".join(place + remark for place, remark in remarks if remark):
        checks.warn(text, SsepldWarning)
    return assemble()
