"""How much memory there is."""

import contextlib
import os
from pathlib import Path

_SURELY_FITS = 2**24
_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def of_process() -> float:
    """In bytes. The ranks on one machine share its memory."""
    return _memory_limit() / int(os.environ.get("LOCAL_WORLD_SIZE", 1))


def check(argument: str, size: float, cure: str = "Ask for less") -> None:
    """Refuse an `argument`, given with its value, that would take `size` bytes."""
    if size > _SURELY_FITS and size > (limit := of_process()):
        raise ValueError(
            f"{argument} would take {size / 1e9:,.3g} GB, but this process may use {limit / 1e9:,.3g} GB. {cure}"
        )


def _memory_limit() -> float:
    """That of the machine, or of the container or batch job that this process is in."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controller, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if controller else "memory.max"  # versions 1 and 2 of control groups
            for folder in (Path(group), *Path(group).parents):
                with contextlib.suppress(OSError, ValueError):
                    limits.append(int((_GROUPS / controller / folder.relative_to("/") / name).read_text()))
    return min(limits)
