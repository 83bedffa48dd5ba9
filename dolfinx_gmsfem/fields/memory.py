"""Refusing a grid that cannot fit in memory, before the system kills the process for it."""

import os
import resource
from pathlib import Path

#: The most cells that a file may declare. A few bytes of text can declare any number.
MAX_CELLS = 100_000_000
BEYOND_LIMIT = f"is too large for memory: it is beyond the limit of {MAX_CELLS:,} cells"

# Where versions 2 and 1 of Linux's control groups give the memory of a container.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(n_bytes: float, subject: str) -> None:
    """Raise a ValueError that names ``subject`` if this process cannot have ``n_bytes``."""
    limit = memory_limit()
    if n_bytes > limit:
        raise ValueError(
            f"{subject} is too large for memory: it needs about {n_bytes / 2**30:.3g} GiB, and "
            f"this process can have {limit / 2**30:.3g} GiB. Export a part of the model, or a "
            "coarser grid"
        )


def memory_limit() -> int:
    """Return the smallest of the machine's, the container's and the process's limit, in bytes."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        limits.append(address_space)
    for path in map(Path, _CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)
