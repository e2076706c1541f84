"""Refusing a job that would not fit in memory."""

import sys
from collections.abc import Iterator
from pathlib import Path

from geoaccessor.common.errors import GeostatError

# Smaller jobs are not worth the look at the limits.
_TRIFLING = 1e8
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def require_memory(size: float, job: str, mend: str) -> None:
    """Refuse a job of `size` bytes that this process cannot hold, before any of it is allocated."""
    if size > _TRIFLING and size > (limit := _memory()):
        raise GeostatError(
            f"{job} needs about {size / 1e9:,.1f} GB, and this process may have "
            f"{limit / 1e9:,.1f} GB. {mend}"
        )


def _memory() -> float:
    import psutil

    return min(psutil.virtual_memory().total, *_cgroup_limits(), *_ulimits(), float("inf"))


def _ulimits() -> Iterator[float]:
    """What is left under them, because they count all that is mapped, libraries included."""
    if sys.platform == "win32":
        return
    import resource

    import psutil

    used = psutil.Process().memory_info()
    for kind, taken in (
        (resource.RLIMIT_AS, used.vms),
        (resource.RLIMIT_DATA, getattr(used, "data", 0)),
    ):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield max(limit - taken, 0)


def _cgroup_limits() -> Iterator[float]:
    """Those of the process's group and of all above it, in version 2 and in version 1."""
    groups = {"": "/", "memory": "/"}
    for line in _read(_OWN_CGROUPS).splitlines():
        _, controllers, group = line.split(":", 2)
        groups |= {name: group for name in controllers.split(",") if name in groups}
    for controller, file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups[controller].lstrip("/"))
        for folder in (own, *own.parents):
            if (text := _read(_CGROUPS / controller / folder / file).strip()).isdigit():
                yield int(text)


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
