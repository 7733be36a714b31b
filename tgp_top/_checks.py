"""Checks of plain arguments, and of whether a request fits in memory."""

import contextlib
import math
from collections.abc import Collection
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import psutil
import torch

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return int(value)


def check_positive(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, got {value!r}")
    return float(value)


def check_choice(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
    return value


def memory_limit(device: torch.device) -> int:
    """The bytes that this process can have on a device."""
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory
    limits = [psutil.virtual_memory().total]
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(size: float, device: torch.device, what: str, advice: str) -> None:
    """Refuses work that needs ``size`` bytes before any of them is allocated."""
    limit = memory_limit(device)
    if size > limit:
        raise MemoryError(
            f"{what} needs about {size / 2**30:,.1f} GiB of memory, and there are "
            f"{limit / 2**30:,.1f} GiB. {advice}"
        )
