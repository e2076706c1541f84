"""Refusing a job that would not fit in memory."""

from functools import cache
from pathlib import Path

from geoaccessor.common.errors import GeostatError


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
