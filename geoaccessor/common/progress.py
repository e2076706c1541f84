"""Progress bars."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

# Sooner, and bars would flicker past on every small job.
SECONDS_BEFORE_A_BAR = 2.0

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
