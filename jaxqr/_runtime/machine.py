"""How much memory this process may have: the machine's, or less under a limit."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_ROOT = Path("/")


def host_memory() -> int:
    """In bytes."""
    return min(filter(None, [psutil.virtual_memory().total, *_cgroup_limits(), _slurm_limit()]))


def _cgroup_limits() -> Iterator[int]:
    """Those of a container, of systemd or of Slurm, on this process's group or one above it."""
    groups = [PurePosixPath("/")]
    with contextlib.suppress(OSError):
        listing = (_ROOT / "proc/self/cgroup").read_text()
        groups += map(PurePosixPath, re.findall(r"^\d+:(?:|[^:]*memory[^:]*):(/.*)", listing, re.M))
    for group in {each for own in groups for each in (own, *own.parents)}:
        for file in (f"{group}/memory.max", f"memory/{group}/memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                yield int(Path(f"{_ROOT}/sys/fs/cgroup/{file}").read_text())


def _slurm_limit() -> int | None:
    """Slurm may enforce its limit without a cgroup. It counts in MiB, and zero means all."""
    with contextlib.suppress(KeyError, ValueError):
        return 2**20 * int(os.environ["SLURM_MEM_PER_NODE"])
    with contextlib.suppress(KeyError, ValueError):
        return 2**20 * int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"])
    return None
