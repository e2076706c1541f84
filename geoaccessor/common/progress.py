"""Progress bars."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

# With a shorter delay, a bar would flicker past on every small job.
SECONDS_BEFORE_A_BAR = 2.0

_show_bars: ContextVar[bool | None] = ContextVar("show_bars", default=None)


@contextmanager
def bars(show: bool | None) -> Iterator[None]:
    """Force progress bars on or off inside the block. None leaves the choice as it is."""
    token = _show_bars.set(_show_bars.get() if show is None else show)
    try:
        yield
    finally:
        _show_bars.reset(token)


def progress(steps: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """Iterate over `steps` with a progress bar that obeys the caller's `progress=` option.

    By default the bar appears after two seconds, and only in a terminal or a notebook.
    """
    if not _is_shown():
        yield from steps
        return
    from tqdm.auto import tqdm

    delay = 0.0 if _show_bars.get() else SECONDS_BEFORE_A_BAR
    yield from tqdm(steps, desc=description, total=total, delay=delay, leave=False)


def announce(text: str) -> None:
    """Print a line about a long wait that has no bar, wherever a bar would be shown."""
    if _is_shown():
        print(f"geoaccessor: {text}", file=sys.stderr, flush=True)


def _is_shown() -> bool:
    is_interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return is_interactive if (show := _show_bars.get()) is None else show
