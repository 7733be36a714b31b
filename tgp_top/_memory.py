"""Whether a request fits in memory."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def _cgroup_limits() -> Iterator[int]:
    """The limits of this process's group and of each group around it, in either version."""
    groups = {"/"}
    with contextlib.suppress(OSError, ValueError):
        lines = (line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines())
        groups |= {path for _, kinds, path in lines if not kinds or "memory" in kinds.split(",")}
    own = [Path(group.lstrip("/")) for group in groups]
    for folder in {folder for group in own for folder in (group, *group.parents)}:
        for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                yield int((_CGROUPS / file).read_text())


def memory_limit(device: torch.device) -> int:
    """The bytes that this process can have on a device."""
    if device.type == "cuda" and torch.cuda.is_available():
        # What torch has reserved but does not use is free as well.
        spare = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + spare
    if device.type == "mps" and torch.backends.mps.is_available():
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    limits = [psutil.virtual_memory().total, *_cgroup_limits()]
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


@contextlib.contextmanager
def named_shortage() -> Iterator[None]:
    """Turns the ``RuntimeError`` of torch's allocator on the host into a ``MemoryError``."""
    try:
        yield
    except RuntimeError as error:
        found = re.search(r"DefaultCPUAllocator: .* allocate (\d+) bytes", str(error))
        if not found:
            raise
        limit = memory_limit(torch.device("cpu"))
        raise MemoryError(
            f"the call needs a further {int(found[1]) / 2**30:,.2f} GiB of memory, and has used up "
            f"the {limit / 2**30:,.1f} GiB that there are. Check the number of nodes of each graph"
        ) from None


def require_memory(size: float, device: torch.device, what: str, advice: str) -> None:
    """Refuses work that needs ``size`` bytes before any of them is allocated."""
    limit = memory_limit(device)
    if size > limit:
        raise MemoryError(
            f"{what} needs about {size / 2**30:,.1f} GiB of memory, and there are "
            f"{limit / 2**30:,.1f} GiB. {advice}"
        )
