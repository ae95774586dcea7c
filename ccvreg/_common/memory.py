"""How much more memory this process can take."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

_UNKNOWN = 1 << 38
"""Assumed where the system does not say."""
_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "anon"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_rss"),
}
"""By controller, for versions 2 and 1: the cap, the use, and the part of it that is not a cache."""


def available_memory() -> int:
    """Return the bytes left under the least of the machine's memory and the caps on the process."""
    return max(0, min(_on_machine(), *_under_limits(), *_under_cgroups(), sys.maxsize))


def in_words(size: float) -> str:
    """Write a number of bytes as "350 MB" or "1.5 GB"."""
    return f"{size / 1e6:,.0f} MB" if size < 1e9 else f"{size / 1e9:,.1f} GB"


def _on_machine() -> int:
    if free := _figures(_PROC / "meminfo").get("MemAvailable"):
        return free
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return _UNKNOWN


def _under_limits() -> Iterator[int]:
    """Yield what is left under ``ulimit -v`` and ``ulimit -d``."""
    if sys.platform == "win32":
        return
    import resource

    for kind, use in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield cap - _figures(_PROC / "self/status").get(use, 0)


def _under_cgroups() -> Iterator[int]:
    """Yield what is left in the process's container or job, and in each one around it."""
    for line in _text(_PROC / "self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        for controller in _CGROUP_FILES.keys() & controllers.split(","):
            cap_file, use_file, firm = _CGROUP_FILES[controller]
            own = Path(path.lstrip("/"))
            for folder in (_CGROUPS / controller / each for each in (own, *own.parents)):
                if (cap := _text(folder / cap_file)).isdigit():
                    use = int(_text(folder / use_file) or 0)
                    yield int(cap) - _figures(folder / "memory.stat").get(firm, use)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def _figures(path: Path) -> dict[str, int]:
    """Read lines such as "VmSize: 12 kB" or "anon 4096", as bytes."""
    lines = [line.split() for line in _text(path).splitlines()]
    return {
        words[0].rstrip(":"): int(words[1]) * (1024 if words[-1] == "kB" else 1)
        for words in lines
        if len(words) > 1 and words[1].isdigit()
    }
