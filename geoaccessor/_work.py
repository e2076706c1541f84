"""Running long work: progress bars, threads and the memory guard."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from threading import RLock, current_thread
from typing import Any, TypeVar

from geoaccessor._errors import GeostatError

T = TypeVar("T")
R = TypeVar("R")

SECONDS_BEFORE_A_BAR = 2.0
_WORKER = "geoaccessor-worker"
_bars_wanted: ContextVar[bool | None] = ContextVar("bars_wanted", default=None)


@contextmanager
def bars(wanted: bool | None) -> Iterator[None]:
    """Force progress bars on or off inside the block. None leaves the choice as it is."""
    token = _bars_wanted.set(_bars_wanted.get() if wanted is None else wanted)
    try:
        yield
    finally:
        _bars_wanted.reset(token)


def progress(steps: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """Iterate over `steps` with a progress bar that obeys the caller's `progress=` option.

    Left to itself, the bar appears after two seconds, in a terminal or a notebook only.
    """
    wanted = _bars_wanted.get()
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield from steps
        return
    from tqdm.auto import tqdm

    delay = 0.0 if wanted else SECONDS_BEFORE_A_BAR
    yield from tqdm(steps, desc=description, total=total, delay=delay, leave=False)


def slices(count: int, size: int) -> list[slice]:
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def threaded(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Map over all cores. NumPy and the compiled kernels release the interpreter lock."""
    if len(items) < 2 or current_thread().name.startswith(_WORKER):
        return [function(item) for item in items]
    return list(_pool(os.getpid()).map(function, items))


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return ThreadPoolExecutor(int(limit) if limit.isdigit() and int(limit) else cores, _WORKER)


class _OneBlasThread:
    """Holds BLAS to one thread while any thread of ours is inside."""

    def __init__(self) -> None:
        self._lock, self._inside = RLock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            self._limit = self._limit or _blas().limit(limits=1, user_api="blas")
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()
                self._limit = None


# On small matrices BLAS threads only wait for each other, and on a busy machine for a long time.
one_blas_thread = _OneBlasThread()


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401 (its BLAS must be loaded to be found)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


class Memo:
    """Results that are computed once though many threads ask, and that pickling leaves behind."""

    def __init__(self) -> None:
        self._lock = RLock()
        self._known: dict[Any, Any] = {}

    def get(self, key: Any, compute: Callable[[], T]) -> T:
        with self._lock:
            if key not in self._known:
                self._known[key] = compute()
            return self._known[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, ()


def require_memory(size: float, job: str, mend: str) -> None:
    """Refuse a job of `size` bytes that this machine cannot hold, before any of it is allocated."""
    if size > 1e8 and size > (limit := _memory()):
        raise GeostatError(
            f"{job} needs about {size / 1e9:,.1f} GB, and this machine has "
            f"{limit / 1e9:,.1f} GB. {mend}"
        )


@cache
def _memory() -> float:
    import psutil

    limits = [psutil.virtual_memory().total]
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits)
