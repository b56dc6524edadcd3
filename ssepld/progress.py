"""Progress: a bar in a terminal or a notebook, lines in a log, or calls to the user's function."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ssepld.errors import InputError

_QUIET_SECONDS = 1.0  # a run shorter than this needs no bar
_REFRESH_SECONDS = 0.02
_NOTEBOOK_SECONDS = 0.25
#: Lines in a log come twice as far apart each time, up to this.
_LONGEST_SILENCE = 300.0


class _Terminal:
    def __init__(self, title: str, fraction: float) -> None:
        from tqdm import tqdm

        layout = "{desc} {percentage:3.0f}%|{bar}| {remaining} left"
        look = {"desc": title, "bar_format": layout, "leave": False, "smoothing": 0.05}
        self._bar = tqdm(total=1000, initial=int(1000 * fraction), **look)

    def show(self, fraction: float, seconds: float) -> None:
        self._bar.update(int(1000 * fraction) - self._bar.n)

    def close(self) -> None:
        self._bar.close()


class _Log:
    def __init__(self, title: str, fraction: float) -> None:
        self._title, self._due = title, 0.0

    def show(self, fraction: float, seconds: float) -> None:
        if seconds >= self._due:
            self._due = seconds + min(seconds, _LONGEST_SILENCE)
            with contextlib.suppress(OSError):  # a full disk must not end the work
                print(
                    f"{self._title} {fraction:.0%} after {seconds:.0f} s",
                    file=sys.stderr,
                    flush=True,
                )

    def close(self) -> None:
        pass


class _Notebook:
    """Plain HTML that is emptied at the end. A closed widget would leave an error in its place."""

    def __init__(self, title: str, fraction: float) -> None:
        from IPython.display import display

        self._title, self._due = title, 0.0
        self._handle = display({"text/plain": ""}, raw=True, display_id=True)

    def show(self, fraction: float, seconds: float) -> None:
        if seconds >= self._due:
            self._due, text = seconds + _NOTEBOOK_SECONDS, f"{self._title} {fraction:.0%}"
            bar = f'<progress value="{fraction:.3f}"></progress> {text}'
            self._handle.update({"text/plain": text, "text/html": bar}, raw=True)

    def close(self) -> None:
        self._handle.update({"text/plain": "", "text/html": ""}, raw=True)


def _kind_of_bar() -> Any:
    ipython = sys.modules.get("IPython")
    if ipython and hasattr(ipython.get_ipython(), "kernel"):
        return _Notebook
    return _Terminal if sys.stderr and sys.stderr.isatty() else _Log


class Progress:
    """Called with the fraction done. A user's function can cancel the work by raising."""

    def __init__(self, wanted: bool | Callable[[float], None], title: str) -> None:
        if not (isinstance(wanted, bool | np.bool_) or callable(wanted)):
            raise InputError(
                f"progress={wanted!r} is not understood. Give True, False or a function."
            )
        self._wanted, self._title = wanted, title
        self._began, self._shown = time.monotonic(), -np.inf
        self._fraction = 0.0
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *details: object) -> None:
        if self._bar is not None:
            self._bar.close()
        elif callable(self._wanted) and failure is None:
            self._wanted(1.0)

    def tick(self) -> None:
        """Give the user a chance to cancel, without news."""
        self(self._fraction)

    def __call__(self, fraction: float) -> None:
        now, self._fraction = time.monotonic(), min(1.0, fraction)
        if now - self._shown < _REFRESH_SECONDS:
            return
        self._shown = now
        if callable(self._wanted):
            self._wanted(self._fraction)
        elif self._wanted and now - self._began > _QUIET_SECONDS:
            if self._bar is None:
                self._bar = _kind_of_bar()(self._title, self._fraction)
            self._bar.show(self._fraction, now - self._began)
