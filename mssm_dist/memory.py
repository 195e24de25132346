"""How much memory there is, and refusing work that is too large before its memory is asked for."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import psutil

from mssm_dist.errors import InputError

OUT_OF_MEMORY = "The memory ran out"

_DENSE_COPIES = 6
_MEMBERSHIPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


@dataclass(frozen=True, order=True)
class Limit:
    """A number of bytes, and the words that lead up to it in a message."""

    n_bytes: int
    source: str


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    limit = min([shared_limit(), *_process_limits()])
    if n_bytes > limit.n_bytes:
        raise InputError(
            f"{what} would need about {gigabytes(n_bytes)} of memory, and {limit.source} "
            f"{gigabytes(limit.n_bytes)}. {remedy}"
        )


def shared_limit() -> Limit:
    """The memory that this process and its children have together."""
    return min([Limit(psutil.virtual_memory().total, "this machine has"), *_cgroup_limits()])


def out_of_memory(error: BaseException) -> str:
    """The message for an allocation that has failed."""
    detail = f" ({str(error).rstrip('.')})" if str(error) else ""
    return (
        f"{OUT_OF_MEMORY}{detail}. Allow more memory, or ask for less: a smaller k, fewer rows or "
        "fewer workers."
    )


def dense_bytes(n_coef: int) -> float:
    """The peak memory of factoring and inverting a dense system."""
    return _DENSE_COPIES * 8.0 * n_coef**2


def gigabytes(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.{0 if n_bytes >= 1e10 else 1}f} GB"


def _cgroup_limits() -> Iterator[Limit]:
    """Those of this process's cgroup and of all above it: SLURM sets its limit on an ancestor."""
    try:
        memberships = _MEMBERSHIPS.read_text(encoding="utf-8", errors="replace").splitlines()
    except OSError:
        return
    for membership in memberships:
        controllers, _, path = membership.partition(":")[2].partition(":")
        if not controllers:
            root, names = _CGROUPS, ["memory.max", "memory.high"]
        elif "memory" in controllers.split(","):
            root, names = _CGROUPS / "memory", ["memory.limit_in_bytes"]
        else:
            continue
        own = PurePosixPath(path.lstrip("/"))
        for file in (root / group / name for group in (own, *own.parents) for name in names):
            # A cgroup without a limit has the word "max", or no such file.
            with suppress(OSError, ValueError):
                yield Limit(int(file.read_bytes()), "this container or batch job (cgroup) allows")


def _process_limits() -> Iterator[Limit]:
    """What `ulimit` leaves, beyond what the process has mapped already. Only Linux enforces it."""
    if sys.platform == "linux":
        import resource

        for flag, kind, mapped in (
            ("-v", resource.RLIMIT_AS, "vms"),
            ("-d", resource.RLIMIT_DATA, "data"),
        ):
            if (allowed := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                left = allowed - getattr(psutil.Process().memory_info(), mapped)
                yield Limit(max(left, 0), f"`ulimit {flag}` leaves this process")
