"""The entry point: every way to end becomes a short message and an exit status."""

import io
import os
import sys
from collections.abc import Sequence

from jaxqr._cli.flags import parse
from jaxqr._cli.wording import explain


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        flags = parse(sys.argv[1:] if arguments is None else arguments)
        # Late, so that --help does not wait for pandas.
        from jaxqr._cli.command import run

        run(flags)
    except KeyboardInterrupt:
        print("jaxqr: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        print(f"jaxqr: error: {explain(error)}", file=sys.stderr)
        return 1
    return 0
