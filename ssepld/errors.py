"""The errors and warnings that ssepld raises. Each message names a cause and a remedy."""

from __future__ import annotations

from typing import Any


class SsepldError(Exception):
    """Base class of every error that ssepld raises on purpose."""

    #: The dataset of the runs that had finished, if the error ended a batch of them.
    partial: Any = None

    def keep(self, partial: Any) -> None:
        """Carry the work that was finished before this error."""
        self.partial = partial
        self.add_note("The finished runs are kept in this exception's `partial`.")


class InputError(SsepldError, ValueError):
    """An argument cannot be used. Raised before any work is done."""


class NotRecordedError(InputError):
    """An analysis or a plot needs something that the run did not record."""


class FileError(SsepldError, OSError):
    """A result or a checkpoint cannot be read or written."""


class SolverError(SsepldError, RuntimeError):
    """An exact answer is out of reach, or its solve failed."""

    #: The best values that an approximate solver found, and their errors, by their dataset names.
    best: dict[str, float] | None = None


class ClusterError(SsepldError, RuntimeError):
    """Engines could not be started, or one of them failed."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C arrived after some runs had finished. ``partial`` is the dataset of those runs."""

    def __init__(self, partial: Any) -> None:
        super().__init__(
            "the finished runs are kept in this exception's `partial` "
            "(in a notebook: sys.last_value.partial)"
        )
        self.partial = partial


class SsepldWarning(UserWarning):
    """Base class of every warning that ssepld gives."""


class CollapseWarning(SsepldWarning):
    """A few clones took over the population, so the result is biased."""


class ConvergenceWarning(SsepldWarning):
    """An estimate or a fit has not reached the regime in which it can be trusted."""
