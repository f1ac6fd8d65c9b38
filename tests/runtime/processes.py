import contextlib
import subprocess
import sys
from pathlib import Path

PATIENCE = 420  # seconds, after which a job counts as hung


@contextlib.contextmanager
def started(*arguments, env=None):
    """One of `jobs`, which does not outlive the block."""
    command = [sys.executable, "-m", "tests.runtime.jobs", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], env=env, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def output_of(process, quiet=False):
    output, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, errors
    assert not (quiet and errors), errors
    return output
