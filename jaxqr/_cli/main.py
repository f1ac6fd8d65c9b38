"""The entry point: every way to end becomes a short message and an exit status."""

import io
import os
import sys
from collections.abc import Sequence

from jaxqr._cli import interrupts
from jaxqr._data.messages import for_command_line


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    # The process's own command keeps the handler while Python shuts down.
    with interrupts.exiting_at_once(restore=arguments is not None):
        return _run(sys.argv[1:] if arguments is None else arguments)


def _run(arguments: Sequence[str]) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from jaxqr._cli.flags import parse

        flags = parse(arguments)
        # Late, so that --help does not wait for pandas.
        from jaxqr._cli.command import run

        with for_command_line():
            run(flags)
    except KeyboardInterrupt:
        print(interrupts.MESSAGE, file=sys.stderr)
        return interrupts.STATUS
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        print(f"jaxqr: error: {explain(error)}", file=sys.stderr)
        return 1
    return 0


def explain(error: BaseException) -> str:
    """One line for any error."""
    from jaxqr._runtime.resources import JobTooLargeError

    message = " ".join(line.strip() for line in str(error).strip().splitlines()[:2])
    if isinstance(error, JobTooLargeError):
        return message
    # JAX has no class of its own for a device that is out of memory.
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in message:
        return "Out of memory. Try fewer dummies, quantiles or rows."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return (
        message
        if isinstance(error, ValueError | ImportError)
        else f"{type(error).__name__}: {message}"
    )
