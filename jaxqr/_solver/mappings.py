"""Linux caps a process's memory mappings, and XLA crashes when it meets the cap.

Each compiled program takes hundreds, so a session that fits thirty shapes of model would reach it.
"""

from pathlib import Path

import jax

_MAPS, _CAP = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_left_by_last_clearing = 0


def make_room() -> None:
    """Near the cap, drop the compiled programs. Those that are needed again compile again."""
    global _left_by_last_clearing
    try:
        count, cap = _MAPS.read_bytes().count(b"\n"), int(_CAP.read_text())
    except (OSError, ValueError):
        return
    # Mappings that a clearing does not free must not set off one after every program.
    if count > max(0.75 * cap, _left_by_last_clearing + 0.1 * cap):
        jax.clear_caches()
        _left_by_last_clearing = _MAPS.read_bytes().count(b"\n")
