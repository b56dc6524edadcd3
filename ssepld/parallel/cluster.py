"""The cluster that users start, or attach to."""

from __future__ import annotations

import weakref
from typing import Any, Self

import psutil

from ssepld import checks
from ssepld.cloning.batch import usable_cores
from ssepld.cloning.limits import available_bytes
from ssepld.errors import InputError
from ssepld.parallel.driver import Link
from ssepld.parallel.engines import Engines
from ssepld.parallel.exchange import SCHEMES

_ENGINE_BYTES = 250e6
_CLOSED = "The cluster is closed."


class Cluster:
    """MPI ranks for :func:`run`, :func:`sweep` and :func:`estimate`, as ipyparallel engines.

    A large population is spread over the ranks, and small runs are dealt out whole. Either way a
    seed gives the same bits as in one process, unless ``exchange="reduced"``. Use the cluster in a
    ``with`` block, or call :meth:`close`. Engines started here never outlive this process.

    Parameters
    ----------
    n
        Number of engines to start on this machine. The default is one for each physical core.
    client
        An ``ipyparallel.Client`` to use in their place. Its engines must come from one ``mpiexec``,
        and are left running.
    profile
        The name of a running ipyparallel profile to use likewise.
    exchange
        How a spread population moves its clones. With ``"totals"``, ranks share only their total
        weights and pass surplus clones on; [iid] selection cannot, and falls back on
        ``"many_per_message"``. That, ``"one_per_message"`` and ``"reduced"`` gather all weights on
        every rank, as in the paper. It can be changed between calls.
    spread
        True spreads every population, False deals out every run whole, and None chooses by size.
        It can be changed between calls.

    Examples
    --------
    >>> import ssepld
    >>> with ssepld.Cluster(n=2) as engines:  # doctest: +SKIP
    ...     result = ssepld.run(ssepld.SSEP(L=50), lam=28, n_clones=100_000, cluster=engines)
    >>> result.clones_sent.dims  # doctest: +SKIP
    ('run', 'rank', 'to_rank')
    """

    _link: Link

    def __init__(
        self,
        n: int | None = None,
        *,
        client: Any = None,
        profile: str | None = None,
        exchange: str = "totals",
        spread: bool | None = None,
    ) -> None:
        self.exchange, self.spread = exchange, spread
        if sum(given is not None for given in (n, client, profile)) > 1:
            raise InputError("n, client and profile each say which engines to use. Give one.")
        if client is not None and not hasattr(client, "direct_view"):
            raise InputError(
                f"client={client!r} is not an ipyparallel.Client. Give one, or give n."
            )
        if profile is not None and not (isinstance(profile, str) and profile):
            raise InputError(f"profile={profile!r} is not a name. Give one, such as 'default'.")
        self._link = engines = Engines()
        weakref.finalize(self, engines.abandon, _CLOSED)
        try:
            if client is None and profile is None:
                engines.start(_count_engines(n))
            else:
                engines.attach(client, profile)
        except BaseException:
            self.close()
            raise

    @property
    def n(self) -> int:
        """Number of ranks."""
        return self._link.size

    @property
    def closed(self) -> bool:
        """Whether the cluster has been closed, or found to have lost an engine."""
        return self._link.ended is not None

    @property
    def exchange(self) -> str:
        """How a spread population moves its clones."""
        return self._exchange

    @exchange.setter
    def exchange(self, scheme: str) -> None:
        self._exchange = checks.choice("exchange", scheme, SCHEMES)

    @property
    def spread(self) -> bool | None:
        """Whether to spread every population, none, or (None) those for which it pays."""
        return self._spread

    @spread.setter
    def spread(self, spread: bool | None) -> None:
        if not (spread is None or isinstance(spread, bool)):
            raise InputError(f"spread={spread!r} is not understood. Give True, False or None.")
        self._spread = spread

    def close(self) -> None:
        """Stop the engines, if they were started here. Closing twice does no harm."""
        self._link.abandon(_CLOSED)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Cluster(n={self.n}, exchange={self.exchange!r}){', closed' * self.closed}>"


def _count_engines(n: Any) -> int:
    room = max(1, int(available_bytes() / _ENGINE_BYTES))
    if n is None:
        return min(room, usable_cores(), psutil.cpu_count(logical=False) or room)
    if (count := checks.integer("n", n)) > room:
        raise InputError(
            f"n={count:,} engines do not fit in this machine's memory. Give n ≤ {room}."
        )
    return count
